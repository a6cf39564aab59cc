//! The clients, and what they insist on.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use http_body_util::BodyExt;
use tokio::io::AsyncReadExt;
use tokio::time::MissedTickBehavior;

use super::platform::Platform;
use crate::support::*;

/// Of each client, so that the machine has time left for the faults.
const PACE: Duration = Duration::from_millis(25);
/// Nothing is done to what stands behind these.
const UNTOUCHED: [&str; 10] = [
    "/steady",
    "/h2c",
    "/limited",
    "/app",
    "/file",
    "/spa/link",
    "/missing",
    "/tunnel",
    "/relay",
    "/rewritten",
];
/// One of their two backends is killed, which only a request that cannot be repeated may notice.
const REDUNDANT: [&str; 2] = ["/pool", "/node"];
const UPSET: [&str; 3] = ["/flaky", "/php", "service"];

/// For each route, how many requests were served and how many were not.
#[derive(Default)]
pub struct Tally(BTreeMap<String, [u64; 2]>);

impl Tally {
    pub fn total(&self) -> u64 {
        self.0.values().flatten().sum()
    }

    pub fn report(&self) {
        for (path, [served, failed]) in &self.0 {
            println!("{path:<16} {served:>7} served {failed:>7} failed");
            assert!(*served > 0 || path.contains("cut"), "{path} never worked");
        }
    }
}

/// From a few bytes to 200 KB, by its id.
pub fn expected_body(id: &str, tenant: &str) -> String {
    let number: usize = id.parse().unwrap_or(0);
    format!("{id} {tenant};").repeat(if number.is_multiple_of(23) { 12_000 } else { number % 97 + 1 })
}

struct Visit<'a> {
    platform: &'a Platform,
    id: String,
    tenant: String,
    /// Decides all else about the request.
    dice: u64,
}

pub async fn run(platform: &Platform, client: usize, is_over: &Cell<bool>) {
    static IDS: AtomicU64 = AtomicU64::new(1);
    let mut turns = tokio::time::interval(PACE);
    turns.set_missed_tick_behavior(MissedTickBehavior::Delay);
    while !is_over.get() {
        turns.tick().await;
        let id = IDS.fetch_add(1, Ordering::Relaxed);
        let mut visit = Visit {
            platform,
            id: id.to_string(),
            tenant: format!("tenant-{client}"),
            dice: id.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 16,
        };
        let (path, is_served) = visit.make().await;
        platform.tally.lock().0.entry(path).or_default()[usize::from(!is_served)] += 1;
    }
}

impl Visit<'_> {
    fn roll(&mut self, sides: usize) -> usize {
        let outcome = self.dice % sides as u64;
        self.dice /= sides as u64;
        outcome as usize
    }

    async fn make(&mut self) -> (String, bool) {
        let paths = [&UNTOUCHED[..], &REDUNDANT, &UPSET].concat();
        let path = match paths[self.roll(paths.len())] {
            "service" => {
                format!("/{}", self.platform.transports[self.roll(self.platform.transports.len())].0)
            }
            path => path.to_owned(),
        };
        let has_witness =
            !["/app", "/file", "/spa/link", "/missing", "/tunnel", "/relay", "/php"].contains(&&*path);
        match self.roll(10) {
            _ if path == "/tunnel" || path == "/relay" => self.chat(&path).await,
            0 if has_witness => {
                assert!(!self.is_taken_in_by_half(&path).await, "half a body from {path} looked whole");
                return ("(cut short)".into(), false);
            }
            1 if has_witness => {
                self.walk_away(&path).await;
                return ("(abandoned)".into(), true);
            }
            side => {
                let method = if side % 2 == 0 && (has_witness || path == "/app" || path == "/php") {
                    "POST"
                } else {
                    "GET"
                };
                let failure = self.ask(method, &path).await.err();
                let has_to_work =
                    UNTOUCHED.contains(&&*path) || (REDUNDANT.contains(&&*path) && method == "GET");
                // A response that has begun cannot move to the other backend.
                let is_excused =
                    |why: &String| !has_to_work || (REDUNDANT.contains(&&*path) && why == "it broke off");
                assert!(failure.iter().all(is_excused), "{method} {path}?{}: {failure:?}", self.id);
                return (path, failure.is_none());
            }
        }
        (path, true)
    }

    /// Over HTTP/1.1 or HTTP/2, with or without TLS, and with a tenant header of its own making.
    fn call(&mut self, method: &str, path: &str) -> Call {
        let (platform, target) = (self.platform, format!("{path}?{}", self.id));
        let call = match self.roll(4) {
            0 => Call::new(platform.https, method, &target).host("soak.test").tls(&platform.authority),
            _ => platform.gateway.call(method, &target),
        };
        call.bearer(&platform.token(&self.tenant)).header("x-stellaops-tenant", "forged")
    }

    /// A failure is for the caller to judge, but a wrong answer is never right.
    async fn ask(&mut self, method: &str, path: &str) -> Result<(), String> {
        // A browser would get the loading page of an app that is slow to start.
        let call = self
            .call(method, path)
            .http2(self.roll(3) == 0)
            .header("accept", if path == "/app" { "*/*" } else { "text/html" });
        let call =
            call.body(if method == "POST" { expected_body(&self.id, "upload") } else { String::new() });
        let response = soon(call.try_head()).await.map_err(|_| "it broke off")?;
        let status = response.status();
        let body = soon(response.into_body().collect()).await.map_err(|_| "it broke off")?.to_bytes();
        if status != if path == "/missing" { 404 } else { 200 } {
            return Err(status.to_string());
        }
        let (text, Self { id, tenant, .. }) = (String::from_utf8_lossy(&body), &*self);
        let is_right = match path {
            "/file" | "/spa/link" | "/missing" => text == "a page",
            "/php" => text == format!("{id} {tenant}"),
            "/app" => [format!(r#""query":"{id}""#), format!(r#"tenant":"{tenant}""#)]
                .iter()
                .all(|part| text.contains(part)),
            _ => text == expected_body(id, tenant),
        };
        assert!(is_right, "{method} {path}?{id} of {tenant} got {} bytes: {text:.80}", text.len());
        Ok(())
    }

    async fn chat(&mut self, path: &str) {
        let (mut socket, _) = self.call("GET", path).websocket().await;
        socket.send(self.id.clone().into()).await.unwrap();
        assert_eq!(
            soon(socket.next()).await.unwrap().unwrap().to_string(),
            format!("{} {}", self.id, self.tenant)
        );
        if self.roll(2) == 0 {
            let _ = socket.close(None).await;
        }
    }

    /// The backend breaks off in the middle, so this must never be true.
    async fn is_taken_in_by_half(&mut self, path: &str) -> bool {
        let path = format!("{path}/cut");
        if self.roll(3) > 0 {
            return self.ask("GET", &path).await.is_ok();
        }
        let (mut connection, mut reply) =
            (self.raw(&format!("GET {path}?{} HTTP/1.0", self.id), "").await, Vec::new());
        let ends_cleanly = soon(connection.0.read_to_end(&mut reply)).await.is_ok();
        let reply = String::from_utf8_lossy(&reply);
        let looks_whole =
            ends_cleanly && reply.starts_with("HTTP/1.0 200") && !reply.contains("content-length");
        assert!(!looks_whole, "{path}: {reply:.300}");
        false
    }

    /// In the middle of its upload, or of a long response.
    async fn walk_away(&mut self, path: &str) {
        if self.roll(2) == 0 {
            self.raw(&format!("POST {path}?{} HTTP/1.1", self.id), "content-length: 9999\r\n")
                .await
                .send("a start")
                .await;
        } else {
            let _ = soon(self.raw(&format!("GET {path}?23 HTTP/1.1"), "").await.0.read_u8()).await;
        }
    }

    async fn raw(&self, line: &str, fields: &str) -> Raw {
        let (mut connection, token) =
            (Raw::connect(self.platform.gateway.address).await, self.platform.token(&self.tenant));
        connection
            .send(format!("{line}\r\nhost: soak.test\r\nauthorization: Bearer {token}\r\n{fields}\r\n"))
            .await;
        connection
    }
}
