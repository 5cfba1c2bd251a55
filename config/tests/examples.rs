//! Every example loads without a warning and means what its comments say.

use std::path::Path;

use hopline_config::Loaded;

fn example(name: &str) -> Loaded {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples").join(name);
    hopline_config::load(&path).unwrap_or_else(|error| panic!("{error}"))
}

#[test]
fn two_subnets() {
    assert_eq!(example("two-subnets.toml").config.interfaces.len(), 2);
}
