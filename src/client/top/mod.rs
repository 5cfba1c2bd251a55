//! `top`: the status, read again and again.

mod screen;

use std::{
    io::{self, IsTerminal},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use crossbeam_channel::Receiver;
use ratatui::{
    DefaultTerminal,
    crossterm::event::{self, Event, KeyCode, KeyModifiers},
};
use signal_hook::consts::{SIGINT, SIGQUIT, SIGTERM};

use self::screen::Screen;
use super::{Session, connection::Connection};
use crate::manage::{protocol::Request, report::Status};

/// How soon a new status or a signal is noticed.
const TICK: Duration = Duration::from_millis(50);

impl Session {
    pub(super) fn top(&self, interval: Duration) -> Result<()> {
        ensure!(
            io::stdout().is_terminal() && !self.options.json,
            "top needs a terminal; programs can use `show counters --json` or the metrics"
        );
        let screen = Screen::new(self.ask(&Request::Status)?);
        let quit = Arc::new(AtomicBool::new(false));
        // SIGHUP must stay fatal: once the terminal is gone, reading a key never returns.
        for signal in [SIGINT, SIGQUIT, SIGTERM] {
            signal_hook::flag::register(signal, quit.clone())?;
        }
        let updates = self.keep_asking(interval.max(TICK));

        // This also has a panic restore the terminal.
        let terminal = ratatui::try_init().context("cannot use the terminal");
        let shown = terminal.and_then(|mut terminal| show(&mut terminal, screen, &updates, &quit));
        let restored = ratatui::try_restore();
        shown.and(restored.context("cannot restore the terminal"))
    }

    /// Asks on another thread, so that the keys work while the router is slow to answer.
    fn keep_asking(&self, interval: Duration) -> Receiver<Result<Status>> {
        let (socket, (sender, updates)) = (self.options.socket(), crossbeam_channel::bounded(1));
        thread::spawn(move || {
            // The first rates come soon.
            let mut next = Instant::now() + interval.min(5 * TICK);
            loop {
                thread::sleep(next.saturating_duration_since(Instant::now()));
                next = Instant::now() + interval;
                let status = Connection::open(&socket, &Request::Status).and_then(Connection::only);
                if sender.send(status).is_err() {
                    return;
                }
            }
        });
        updates
    }
}

fn show(
    terminal: &mut DefaultTerminal,
    mut screen: Screen,
    updates: &Receiver<Result<Status>>,
    quit: &AtomicBool,
) -> Result<()> {
    let mut is_stale = true;
    while !quit.load(Relaxed) {
        if let Ok(update) = updates.try_recv() {
            screen.update(update);
            is_stale = true;
        }
        if std::mem::take(&mut is_stale) {
            terminal.draw(|frame| screen.draw(frame))?;
        }
        if !event::poll(TICK)? {
            continue;
        }
        is_stale = true;
        let Event::Key(key) = event::read()? else { continue };
        match key.code {
            KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => break,
            KeyCode::Char('q') | KeyCode::Esc => break,
            KeyCode::Down | KeyCode::Char('j') => screen.scroll(1),
            KeyCode::Up | KeyCode::Char('k') => screen.scroll(-1),
            KeyCode::PageDown => screen.scroll(20),
            KeyCode::PageUp => screen.scroll(-20),
            _ => {}
        }
    }
    Ok(())
}
