//! The map of each LUN: its addresses run from left to right, each volume has a row, and each part is
//! coloured by its heat.

use std::collections::BTreeMap;

use spillway_config::format_size;
use spillway_engine::status::{LunStatus, PartStatus};

use super::html::{Text, percent, short_count};

const LUNS_MAX: usize = 24;
/// The requests a second from which a part has each colour but the coldest. The style sheet has the colours.
const HEAT_STEPS: [f64; 7] = [1.0, 30.0, 100.0, 300.0, 1e3, 1e4, 1e5];

fn heat(lun: &LunStatus) -> f64 {
    lun.parts.iter().map(|part| part.heat_iops).sum()
}

pub fn render(luns: &[LunStatus]) -> String {
    if luns.is_empty() {
        return "<p>There is no LUN yet. Make one with <code>spillway lun create NAME --size SIZE</code>.</p>".into();
    }
    // The hottest are chosen, and shown in order of ID so that they do not jump about.
    let mut shown: Vec<_> = luns.iter().collect();
    shown.sort_by(|a, b| heat(b).total_cmp(&heat(a)));
    shown.truncate(LUNS_MAX);
    shown.sort_by_key(|lun| lun.id);
    let step = |(level, from): (usize, f64)| format!("<span class=h{level}>{}+</span>", short_count(from));
    let steps: String = (1..).zip(HEAT_STEPS).map(step).collect();
    let maps: String = shown.into_iter().map(lun_map).collect();
    let mut html = format!(
        "<p class=scale>Requests a second in the last window <span class=h0>idle</span>{steps}\
         <span class=leaving>leaving</span></p>{maps}"
    );
    if luns.len() > LUNS_MAX {
        html += &format!("<p>These are the hottest {LUNS_MAX} of {} LUNs.</p>", luns.len());
    }
    html
}

fn lun_map(lun: &LunStatus) -> String {
    let mut rows = BTreeMap::<_, String>::new();
    for part in &lun.parts {
        let PartStatus { volume, lane, heat_iops, .. } = part;
        let (left, width) = (percent(part.offset, lun.size_bytes), percent(part.length, lun.size_bytes));
        let place = format!("style=\"left:{left:.3}%;width:{width:.3}%\"");
        let (length, offset) = (format_size(part.length), format_size(part.offset));
        let level = HEAT_STEPS.iter().filter(|&from| from <= heat_iops).count();
        let figure = if level > 0 && width >= 4.0 { short_count(*heat_iops) } else { String::new() };
        *rows.entry((volume, lane)).or_default() += &format!(
            "<i class=h{level} {place} title=\"{length} at {offset}: {heat_iops} requests a second\">{figure}</i>"
        );
        if let Some(source) = &part.filling_from {
            *rows.entry((source, lane)).or_default() += &format!(
                "<i class=leaving {place} title=\"{length} at {offset}, moving to {}\"></i>",
                Text(volume)
            );
        }
    }
    let row = |((volume, lane), parts): ((&String, &Option<u16>), String)| {
        let lane = lane.map(|lane| format!(" <small>lane {lane}</small>")).unwrap_or_default();
        format!("<span>{}{lane}</span><div class=track>{parts}</div>", Text(volume))
    };
    let mut facts = vec![format!("{} of {} used", format_size(lun.used_bytes), format_size(lun.size_bytes))];
    facts.extend(lun.stripe_set.iter().map(|set| format!("striped across {}", set.name)));
    facts.extend(lun.pinned.then(|| "pinned".to_owned()));
    facts.extend((lun.limits != Default::default()).then(|| format!("limited to {}", lun.limits)));
    format!(
        "<div class=lun><h3>{} <small>LUN {} · {}</small></h3><div class=rows>{}</div></div>",
        Text(&lun.name),
        lun.id,
        Text(facts.join(" · ")),
        rows.into_iter().map(row).collect::<String>()
    )
}
