//! One request, to the best instance or its node, and on to the next while that is safe.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use frontdoor_middleware::Refusal;
use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode, Uri, header};
use semver::Version;
use smallvec::SmallVec;

use super::roster::{Pick, Roster, Way};
use crate::refusals::{no_valid_response, target_too_long};
use crate::services::Pass;
use crate::services::choice::{cut_off, no_healthy_instance};
use crate::stream::Stream;
use crate::upstream::{Destination, Upload, UpstreamError, below};

/// From an edge to a node: what it has authorized, as [`meant_for`] writes it.
pub const MEANT_FOR: HeaderName = HeaderName::from_static("x-frontdoor-meant-for");
/// From a node to an edge: it has run out of instances, and the request may safely be tried elsewhere.
const TRY_ELSEWHERE: HeaderName = HeaderName::from_static("x-frontdoor-try-elsewhere");
const MAX_TRIES: usize = 16;

pub fn meant_for(service: &str, version: &Version, prefix: &str) -> String {
    format!("{service} {version} {}/", prefix.to_ascii_lowercase())
}

/// A request whose target is a path. With no `Host`, it gets the name of wherever it goes.
pub struct Sending<'a> {
    pub head: &'a mut Parts,
    pub wish: Option<&'a Version>,
    pub timeout: Duration,
    pub is_handshake: bool,
}

pub struct Answer<'a> {
    pub response: Response,
    /// After a 101.
    pub tunnel: Option<Box<dyn Stream>>,
    pub destination: &'a Destination,
    /// What was put before the path.
    pub base: &'a str,
}

struct Exchange<'a> {
    roster: &'a Roster,
    target: Uri,
    has_own_host: bool,
    upload: Upload,
    /// Each with whether its whole hop has failed, and not just that version there.
    tried: SmallVec<[(Pick<'a>, bool); 2]>,
    has_broken_one: bool,
}

enum Setback {
    /// The next member may be tried.
    Passing(Refusal),
    Final {
        refusal: Refusal,
        is_its_fault: bool,
    },
}

impl Roster {
    pub async fn send(&self, mut sending: Sending<'_>, body: Body) -> Result<Answer<'_>, Refusal> {
        let mut exchange = Exchange {
            roster: self,
            target: sending.head.uri.clone(),
            has_own_host: sending.head.headers.contains_key(header::HOST),
            // Even a POST can move on from a node that says that it has delivered nothing.
            upload: Upload::new(body, self.is_edge || sending.head.method.is_idempotent()),
            tried: SmallVec::new(),
            has_broken_one: false,
        };
        let (mut pass, mut last) = (None::<Pass>, None);
        let refusal = loop {
            let pick = match self.choose(sending.wish, |pick| exchange.is_tried(pick)) {
                Ok(pick) if exchange.tried.len() < MAX_TRIES => pick,
                other => break last.or(other.err()).unwrap_or_else(|| no_healthy_instance(&self.name)),
            };
            let Some(held) = pick.member.breaker.pass(pass.take()) else { break cut_off(&self.name) };
            match exchange.attempt(pick, &mut sending).await {
                Ok(answer) => {
                    held.report_status(answer.response.status());
                    return Ok(answer);
                }
                Err(Setback::Passing(refusal)) => {
                    pass = Some(held).filter(|_| !exchange.upload.is_held_up_by_client());
                    last = Some(refusal);
                }
                Err(Setback::Final { refusal, is_its_fault }) => {
                    is_its_fault.then(|| held.report(true));
                    return Err(refusal);
                }
            }
        };
        if let Some(pass) = pass {
            pass.report(true);
        }
        Err(if self.is_edge {
            refusal
        } else {
            refusal.with_header(TRY_ELSEWHERE, HeaderValue::from_static("1"))
        })
    }
}

impl<'a> Exchange<'a> {
    fn is_tried(&self, other: Pick<'_>) -> bool {
        self.tried.iter().any(|(own, is_whole_hop)| {
            Arc::ptr_eq(&own.way.hop, &other.way.hop) && (*is_whole_hop || own.way.base == other.way.base)
        })
    }

    async fn attempt(&mut self, pick: Pick<'a>, sending: &mut Sending<'_>) -> Result<Answer<'a>, Setback> {
        let (hop, destination) = (&pick.way.hop, pick.way.hop.pool.destination());
        self.address(pick, sending.head)
            .ok_or_else(|| Setback::Final { refusal: target_too_long(), is_its_fault: false })?;
        let (wish, is_idempotent) = (sending.wish, sending.head.method.is_idempotent());
        // Not one that has been sent and could take effect twice, and not if nothing better is to be had.
        let may_give_up = || {
            is_idempotent
                && self.upload.can_be_sent()
                && self.roster.has_good_one(wish, |pick| self.is_tried(pick))
        };
        let outcome = tokio::select! {
            biased;
            outcome = self.ask(pick, sending) => outcome,
            () = hop.until_lost(may_give_up) => Err(UpstreamError::Stale(anyhow::anyhow!("it cannot be reached any more"))),
        };
        let (mut response, tunnel) = outcome.map_err(|error| self.setback(pick, &error, is_idempotent))?;
        hop.note(None);
        // A node takes it off whatever an instance answers, so that no service can have a POST sent twice.
        if response.headers_mut().remove(TRY_ELSEWHERE).is_some() && self.roster.is_edge {
            return Err(self.turned_away(pick, response.status()));
        }
        Ok(Answer { response, tunnel, destination, base: &pick.way.base })
    }

    fn address(&self, Pick { way, .. }: Pick<'_>, head: &mut Parts) -> Option<()> {
        head.uri = below(&way.base, &self.target)?;
        if !self.has_own_host {
            head.headers.insert(header::HOST, way.hop.pool.host().clone());
        }
        match &way.label {
            Some(label) => head.headers.insert(MEANT_FOR, label.clone()),
            None => head.headers.remove(MEANT_FOR),
        };
        Some(())
    }

    async fn ask(
        &self,
        pick: Pick<'_>,
        sending: &Sending<'_>,
    ) -> Result<(Response, Option<Box<dyn Stream>>), UpstreamError> {
        let pool = &pick.way.hop.pool;
        if sending.is_handshake {
            return Box::pin(pool.upgrade(sending.head, sending.timeout)).await;
        }
        Ok((pool.deliver(sending.head, &self.upload, sending.timeout).await?.response, None))
    }

    fn setback(&mut self, pick: Pick<'a>, error: &UpstreamError, is_idempotent: bool) -> Setback {
        let destination = pick.way.hop.pool.destination();
        let mut refusal = error.refusal(destination);
        // An instance may close on a client that stalls, or whose body breaks off.
        let is_clients_doing = self.upload.is_held_up_by_client();
        let (is_safe, is_its_fault) = match error {
            UpstreamError::Unreachable(_) | UpstreamError::ConnectTimeout(_) => {
                pick.way.hop.note(Some(error));
                refusal = no_healthy_instance(&self.roster.name).caused_by(refusal.cause());
                (true, true)
            }
            UpstreamError::Stale(_) => (is_idempotent, !is_clients_doing),
            // If a second one breaks on the same request, that is more likely the request's doing.
            UpstreamError::Broken(_) => {
                (is_idempotent && !std::mem::replace(&mut self.has_broken_one, true), !is_clients_doing)
            }
            UpstreamError::Stalled(_) => (false, !is_clients_doing),
            _ => (false, false),
        };
        self.tried.push((pick, true));
        if is_safe && self.upload.can_be_sent() {
            Setback::Passing(refusal)
        } else {
            Setback::Final { refusal, is_its_fault }
        }
    }

    fn turned_away(&mut self, pick: Pick<'a>, status: StatusCode) -> Setback {
        let refusal = if status == StatusCode::BAD_GATEWAY {
            no_valid_response()
        } else {
            no_healthy_instance(&self.roster.name)
        };
        let refusal =
            refusal.caused_by(format_args!("{} answered {status}", pick.way.hop.pool.destination()));
        let there = |way: &Way| Arc::ptr_eq(&way.hop, &pick.way.hop) && way.base == pick.way.base;
        self.roster
            .members
            .iter()
            .filter(|member| member.way.as_ref().is_ok_and(there))
            .for_each(|member| member.rest());
        self.tried.push((pick, false));
        if self.upload.can_be_sent() {
            Setback::Passing(refusal)
        } else {
            Setback::Final { refusal, is_its_fault: true }
        }
    }
}
