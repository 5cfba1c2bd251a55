//! Tables for people: no borders, so that `grep` and `awk` work on them too.

use comfy_table::{CellAlignment, presets};

pub(crate) struct Table(comfy_table::Table);

impl Table {
    /// A title that starts with `>` is that of a column of numbers, which align on the right.
    pub(crate) fn new(titles: &[&str]) -> Self {
        let mut table = comfy_table::Table::new();
        table.load_style(presets::NOTHING);
        table.set_header(titles.iter().map(|title| title.trim_start_matches('>')));
        for (column, title) in table.column_iter_mut().zip(titles) {
            column.set_padding((0, 2));
            if title.starts_with('>') {
                column.set_cell_alignment(CellAlignment::Right);
            }
        }
        Self(table)
    }

    pub(crate) fn row(&mut self, cells: &[&dyn ToString]) {
        self.0.add_row(cells.iter().map(|cell| cell.to_string()));
    }

    pub(crate) fn finish(self) -> String {
        self.0.trim_fmt() + "\n"
    }
}
