//! `hopline man` and `hopline completions`, both made from the command line's definition.

use std::io::{self, Write};

use anyhow::Result;
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::cli::Cli;

/// What the command line's definition cannot tell.
const CLOSING_SECTIONS: &str = r".SH EXAMPLES
.nf
hopline route add 10.0.0.0/8 via 192.0.2.9
hopline route add 2001:db8::/32 via fe80::1 dev wan
hopline route get 2001:db8::7
hopline \-6 show neighbors
hopline trace icmp6 and host 2001:db8::7
.fi
.SH ENVIRONMENT
.TP
.B HOPLINE_SOCKET
The router's management socket, unless \fB\-\-socket\fR is given.
.TP
.B HOPLINE_LOG
The same as \fB\-\-log\fR.
.SH SIGNALS
SIGHUP reloads the router. SIGINT and SIGTERM stop it, and leave the links as they were found.
.SH EXIT STATUS
0 on success, 1 if the command fails or is refused, 2 if its arguments are wrong.
ping exits with 1 if no reply came, and with 2 on any other failure.
.SH SEE ALSO
.BR ip\-route (8),
.BR ip\-neighbour (8),
.BR ping (8),
.BR traceroute (8),
.BR tcpdump (1)
";

pub(crate) fn completions(shell: Shell) -> Result<()> {
    // Through memory, since the generator panics if a write fails.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "hopline", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

/// One page, with a subsection for each command.
pub(crate) fn man() -> Result<()> {
    let root = Cli::command();
    let (man, mut page) = (Man::new(root.clone()).section("8").manual("Hopline"), Vec::new());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    writeln!(page, ".SH COMMANDS")?;
    for command in root.get_subcommands() {
        describe(command, root.get_name(), &mut page)?;
    }
    page.extend(CLOSING_SECTIONS.bytes());
    Ok(io::stdout().write_all(&page)?)
}

fn describe(command: &Command, parent: &str, page: &mut Vec<u8>) -> Result<()> {
    let name = format!("{parent} {}", command.get_name());
    if command.has_subcommands() {
        return command.get_subcommands().try_for_each(|inner| describe(inner, &name, page));
    }
    writeln!(page, ".SS {name}")?;
    let man = Man::new(command.clone().bin_name(name).disable_help_flag(true));
    let mut own_page = Vec::new();
    man.render_synopsis_section(&mut own_page)?;
    man.render_description_section(&mut own_page)?;
    man.render_options_section(&mut own_page)?;
    if command.get_after_help().is_some() {
        man.render_extra_section(&mut own_page)?;
    }
    for line in String::from_utf8(own_page)?.lines() {
        match line {
            ".SH DESCRIPTION" | ".SH EXTRA" => writeln!(page, ".PP")?,
            _ if line.starts_with(".SH") => {}
            _ => writeln!(page, "{line}")?,
        }
    }
    Ok(())
}
