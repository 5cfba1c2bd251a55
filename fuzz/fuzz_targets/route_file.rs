//! Any bytes are refused, or give valid routes that can be written and loaded again.

#![no_main]

use std::sync::LazyLock;

use hopline_config::Config;

static CONFIG: LazyLock<Config> =
    LazyLock::new(|| hopline_config::parse(include_str!("../router.toml")).unwrap().config);

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(routes) = CONFIG.parse_routes(bytes) {
        assert!(routes.iter().all(|route| CONFIG.check_route(route).is_ok()));
        let text: String = routes.iter().map(|route| format!("{route}\n")).collect();
        assert_eq!(CONFIG.parse_routes(text.as_bytes()), Ok(routes));
    }
    // The words that add a route also pick it for deletion.
    if let Ok(words) = str::from_utf8(bytes) {
        let selector = CONFIG.route_selector(words);
        if let Ok((route, _)) = CONFIG.route(words) {
            assert!(selector.unwrap().matches(&route));
        }
    }
});
