//! The status view as text.

use std::fmt::{self, Write};

use comfy_table::{Table, presets};

use super::{Load, Part, View};

const MESSAGES_SHOWN: usize = 5;
const LONGEST_SLOTS: usize = 40;

pub fn size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(4);
    let unit = ["B", "KiB", "MiB", "GiB", "TiB"][power as usize];
    format!("{:.*} {unit}", usize::from(power > 0), bytes as f64 / (1_u64 << (10 * power)) as f64)
}

fn table(header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(header).add_rows(rows);
    table.lines().map(|line| format!(" {}\n", line.trim_end())).collect()
}

fn row(part: &Part) -> Vec<String> {
    let of_load = |show: fn(&Load) -> String| part.load.as_ref().map(show).unwrap_or_default();
    let mut slots = part.slots.clone();
    if let Some(end) = slots.get(..LONGEST_SLOTS).and_then(|start| start.rfind(',')) {
        slots.replace_range(end.., ",…");
    }
    vec![
        part.name.clone(),
        part.role.clone(),
        part.address.map(|address| address.to_string()).unwrap_or_default(),
        part.place.clone(),
        of_load(|load| load.keys.to_string()),
        of_load(|load| match load.max_memory_bytes {
            0 => size(load.memory_bytes),
            most => format!("{} of {}", size(load.memory_bytes), size(most)),
        }),
        of_load(|load| load.commands_per_second.to_string()),
        of_load(|load| load.lag_bytes.map(size).unwrap_or_default()),
        if part.problem.is_empty() { slots } else { part.problem.clone() },
    ]
}

impl View {
    /// All but the headline.
    pub fn details(&self) -> String {
        let outline = &self.outline;
        let header = [
            "member",
            "role",
            "address",
            &outline.place_title,
            "keys",
            "memory",
            "ops/s",
            "lag",
            "slots",
        ];
        let mut text = table(&header, outline.parts.iter().map(row));
        if !self.hot_slots.is_empty() {
            let rows = self.hot_slots.iter().map(|hot| {
                vec![
                    hot.slot.to_string(),
                    hot.member.clone(),
                    hot.requests.to_string(),
                    hot.keys.to_string(),
                ]
            });
            text = text + "\n" + &table(&["hot slot", "on", "requests", "keys"], rows);
        }
        let backup = outline.backup.clone().unwrap_or_default();
        let success = format!("{} {}", backup.last_success, backup.last_success_time);
        let facts = [
            ("From outside", &*outline.external_address),
            ("Last backup", success.trim()),
            ("Failed since", &backup.last_failure),
            ("Next backup", &backup.next_time),
        ];
        for (index, (title, fact)) in facts.iter().filter(|(_, fact)| !fact.is_empty()).enumerate()
        {
            _ = writeln!(text, "{}  {title}: {fact}", if index == 0 { "\n" } else { "" });
        }
        text
    }
}

impl fmt::Display for View {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let super::Outline { name, state, messages, .. } = &self.outline;
        writeln!(f, "{name}: {state}")?;
        for message in messages.iter().take(MESSAGES_SHOWN) {
            writeln!(f, "  {}", message.replace(char::is_control, " "))?;
        }
        if messages.len() > MESSAGES_SHOWN {
            writeln!(f, "  (and {} more)", messages.len() - MESSAGES_SHOWN)?;
        }
        write!(f, "\n{}", self.details())
    }
}
