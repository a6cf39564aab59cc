//! Gateways with a transport, and services that dial them.

use std::time::Duration;

use frontdoor_sdk::{Call, Endpoint, Service};
use serde_json::Value;
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

use super::{Gateway, Program, SECRET_ISSUER, Site, soon, until};

/// An SDK service in the test's own process.
pub struct Running(oneshot::Sender<()>, AbortOnDropHandle<()>);

impl Running {
    /// Drains it.
    pub async fn stop(self) {
        self.0.send(()).unwrap();
        soon(self.1).await.unwrap();
    }
}

/// An endpoint that answers with this text, as JSON.
pub fn saying(method: &str, path: &str, text: &str) -> Endpoint {
    let text = text.to_owned();
    Endpoint::bodiless(method, path, move |_: Call| std::future::ready(Ok(text.clone())))
}

impl Site {
    /// A main file with a TCP transport and the issuer of [`hs256`]; with more keys under `gateway`, and more sections.
    pub fn for_services(&self, keys: &str, sections: &str) -> &Self {
        let auth = format!("auth: {{issuers: {SECRET_ISSUER}}}");
        self.main_file(&format!("gateway: {{transports: 'tcp://127.0.0.1:0', {auth}, {keys}}}\n{sections}"))
    }

    /// Runs `frontdoor connect` for version 1.0.0 of `notes`.
    pub fn connect(&self, gateway: &str, to: impl ToString, more: &[&str]) -> Program {
        let arguments =
            ["connect", "--service=notes", "--version=1.0.0", "--gateway", gateway, "--to", &to.to_string()];
        Program::start(&mut self.command(&[&arguments, more].concat()))
    }
}

impl Gateway {
    pub async fn for_services(keys: &str, sections: &str) -> Self {
        Site::new().for_services(keys, sections).start().await
    }

    /// Where a socket transport listens.
    pub async fn transport(&self, scheme: &str) -> String {
        self.logs(&format!(r#""url":"{scheme}://"#)).await["url"].as_str().unwrap().to_owned()
    }

    pub async fn instances(&self) -> Vec<Value> {
        let services = self.admin("GET", "/services").await.json();
        services
            .as_object()
            .unwrap()
            .values()
            .flat_map(|one| one["instances"].as_array().unwrap().clone())
            .collect()
    }

    /// Waits until exactly these are listed, each as `ID STATUS`.
    pub async fn lists(&self, expected: &[&str]) {
        until(&format!("the instances are {expected:?}"), async || {
            let text = |one: &Value| format!("{} {}", one["instance_id"], one["status"]).replace('"', "");
            let mut listed: Vec<_> = self.instances().await.iter().map(text).collect();
            listed.sort();
            listed == expected
        })
        .await;
    }

    /// Waits until the pings of all instances tie, which on a busy machine may take a few.
    pub async fn finds_all_equally_near(&self) {
        let is_near = |one: &Value| one["ping_ms"].as_f64().is_some_and(|ping| ping < 4.0);
        until("the pings tie", async || self.instances().await.iter().all(is_near)).await;
    }

    /// Runs a service over TCP, and waits until it is healthy.
    pub async fn serves(&self, id: &str, service: Service) -> Running {
        let service = service.instance_id(id).heartbeat_interval(Duration::from_secs(1));
        let (service, (stop, stopped)) = (service.gateway(&self.transport("tcp").await), oneshot::channel());
        let running = tokio::spawn(async { service.run_until(async { _ = stopped.await }).await.unwrap() });
        let is_it = |one: &Value| one["instance_id"] == id && one["status"] == "healthy";
        until(&format!("{id} is healthy"), async || self.instances().await.iter().any(is_it)).await;
        Running(stop, AbortOnDropHandle::new(running))
    }
}
