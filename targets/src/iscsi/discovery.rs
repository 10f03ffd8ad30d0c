//! Text requests, of which SendTargets is the one that matters (RFC 7143, 11.10 and appendix C).

use super::parameters::{Parameters, SEGMENT_KEY};
use super::pdu::{CONTINUE, FINAL, NO_TAG, Request, Response, opcode, reason};
use super::sender::Sender;
use super::session::Identity;
use super::text::{self, Pairs, TEXT_MAX_BYTES};
use super::{Shared, is_visible};
use crate::net::{Io, Peer, reachable_addresses};

/// Who asks, and of whom.
pub struct Parties<'a> {
    pub shared: &'a Shared,
    pub peer: &'a Peer,
    pub identity: &'a Identity,
}

/// The one exchange that may be under way. Either side's text can take several PDUs.
#[derive(Default)]
pub struct Exchange {
    /// The initiator's and the target's tags, while the exchange is unfinished.
    tags: Option<(u32, u32)>,
    request: Vec<u8>,
    unsent: Vec<u8>,
}

impl Exchange {
    pub fn handle(
        &mut self,
        io: &mut Io<'_>,
        sender: &mut Sender,
        parties: &Parties<'_>,
        header: &Request,
        data: &[u8],
    ) {
        if let Err(reason) = self.take(io, &mut sender.parameters, parties, header, data) {
            *self = Self::default();
            return sender.reject(io.outbox, reason, header);
        }
        let length = self.unsent.len().min(sender.parameters.send_segment_bytes as usize);
        let part: Vec<u8> = self.unsent.drain(..length).collect();
        let tag = header.prefix.initiator_task_tag;
        let mut response = Response::new(opcode::TEXT_RESPONSE, tag);
        response.prefix.flags = if self.unsent.is_empty() { header.prefix.flags & FINAL } else { CONTINUE };
        let next_tag = self.tags.map_or(0, |(_, ours)| (ours + 1) % NO_TAG);
        self.tags = (!response.prefix.has(FINAL)).then_some((tag.get(), next_tag));
        response.target_transfer_tag = self.tags.map_or(NO_TAG, |(_, ours)| ours).into();
        sender.respond(io.outbox, response, &part);
    }

    fn take(
        &mut self,
        io: &Io<'_>,
        parameters: &mut Parameters,
        parties: &Parties<'_>,
        header: &Request,
        data: &[u8],
    ) -> Result<(), u8> {
        if header.other_tag == NO_TAG {
            *self = Self::default();
        } else if self.tags != Some((header.prefix.initiator_task_tag.get(), header.other_tag.get())) {
            return Err(reason::INVALID_PDU_FIELD);
        }
        let is_contradictory = header.prefix.has(CONTINUE) && header.prefix.has(FINAL);
        let interrupts = !self.unsent.is_empty() && !data.is_empty();
        if is_contradictory || interrupts || self.request.len() + data.len() > TEXT_MAX_BYTES {
            return Err(reason::PROTOCOL_ERROR);
        }
        self.request.extend_from_slice(data);
        if header.prefix.has(CONTINUE) {
            return Ok(());
        }
        let request = std::mem::take(&mut self.request);
        for (key, value) in Pairs::parse(&request).map_err(|_| reason::PROTOCOL_ERROR)?.iter() {
            match key {
                "SendTargets" => send_targets(io, parties, value, &mut self.unsent),
                "InitiatorAlias" => {}
                SEGMENT_KEY if parameters.declare_segment(value) => {}
                // The key is known, but it is too late for it.
                _ if Parameters::knows(key) => text::append(&mut self.unsent, key, "Reject"),
                _ => text::append(&mut self.unsent, key, "NotUnderstood"),
            }
        }
        Ok(())
    }
}

fn send_targets(
    io: &Io<'_>,
    Parties { shared: Shared { settings, server, .. }, peer, identity }: &Parties<'_>,
    which: &str,
    reply: &mut Vec<u8>,
) {
    let is_asked_for = match which {
        "All" if !identity.is_discovery => return text::append(reply, "SendTargets", "Reject"),
        "All" => true,
        "" => !identity.is_discovery,
        name => name.eq_ignore_ascii_case(&settings.name),
    };
    if is_asked_for && is_visible(io.table(), &identity.name, peer.remote.ip()) {
        text::append(reply, "TargetName", &settings.name);
        // Each node's portals are a group, with the node's number as its tag.
        let mut groups = vec![(io.table().node, reachable_addresses(&settings.addresses, peer.local))];
        if let Some(fellowship) = server.fellowship() {
            groups.extend(fellowship.portals(io.table(), |endpoints| endpoints.iscsi.as_ref(), peer.local));
        }
        for (node, addresses) in groups {
            for address in addresses {
                text::append(reply, "TargetAddress", format_args!("{address},{}", node.0));
            }
        }
    }
}
