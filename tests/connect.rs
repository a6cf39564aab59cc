//! `frontdoor connect`, on each network transport.

use std::collections::HashSet;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::Request;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use rustix::process::Signal;
use serde_json::json;
use tokio::process::Command;

use crate::support::*;

const PYTHON: &str = "/usr/bin/python3";
const TOKEN: &str = "--token=registration-secret";

/// A gateway with one transport, which asks for a token and, on TLS, for a client certificate.
struct Platform {
    gateway: Gateway,
    url: String,
    flags: &'static [&'static str],
}

impl Platform {
    async fn start(site: &Site, transport: &str) -> Self {
        let (authority, is_tls) = (Authority::new(), transport.starts_with("tls"));
        let (certificate, key) = authority.issue("localhost");
        site.write("ca.pem", authority.pem()).write("site.pem", certificate + &key);
        let tls = if is_tls {
            "{certificates: {cert: site.pem, key: site.pem}, service_ca_file: ca.pem}"
        } else {
            "{}"
        };
        let gateway = site.main_file(&format!(
            "gateway:
               transports: '{transport}'
               registration_token: registration-secret
               heartbeat: {{interval: 1s}}
               tls: {tls}
               auth: {{issuers: {SECRET_ISSUER}}}\npayload_limits: {{max_request_bytes_per_call: 200000}}\nservices:
             - service_name: notes
               endpoints:
               - {{method: POST, path: /notes, requiring_claims: {{type: 'notes:write'}}}}
               - {{path: /slow, timeout_seconds: 1}}"
        ));
        let gateway = gateway.start().await;
        let url =
            if transport.contains('@') { transport.into() } else { gateway.transport(&transport[..3]).await };
        let flags: &[&str] =
            if is_tls { &["--ca-file=ca.pem", "--cert=site.pem", "--key=site.pem"] } else { &[] };
        Self { gateway, url: if is_tls { url.replace("127.0.0.1", "localhost") } else { url }, flags }
    }

    fn connect(&self, id: &str, to: impl ToString, more: &[&str]) -> Program {
        self.gateway.site.connect(&self.url, to, &[&["--instance-id", id], self.flags, more].concat())
    }

    async fn passes_all(&mut self) {
        if !lacks("Debian's python3-flask", &[PYTHON, "-c", "import flask"]) {
            self.serves_a_python_app().await;
        }
        self.loses_only_what_a_killed_instance_had().await;
        self.gets_its_services_back_after_a_restart().await;
        assert!(
            !self.gateway.log_text().contains("secret")
                && !self.gateway.log_text().contains(Broker::PASSWORD)
        );
    }

    async fn serves_a_python_app(&self) {
        let (gateway, (_reserved, address)) = (&self.gateway, unused_port());
        gateway.site.write("app.py", include_str!("support/notes_app.py"));
        let mut flask = Command::new(PYTHON);
        flask
            .args(["-m", "flask", "run", "--port", &address.port().to_string()])
            .current_dir(gateway.site.path(""));
        let (to, document) =
            (format!("http://{address}"), format!("--openapi=http://{address}/openapi.json"));

        let stranger = self.connect("x", &to, &["--token=wrong"]);
        gateway.logs("the registration token is wrong").await;
        drop(stranger);
        let mut connect = self.connect("a", &to, &[TOKEN, &document]);
        gateway.lists(&["a unhealthy"]).await;
        let app = Program::serving(&mut flask, address).await;
        gateway.lists(&["a healthy"]).await;

        let post = |body: String| gateway.call("POST", "/notes").body(body);
        let added = post("Grüße".into()).scoped("notes:write").await;
        assert_eq!((added.status, added.header("location")), (303, "/notes/1"));
        assert_eq!(
            gateway.get("/notes/1").signed().await.echoed(),
            json!({"text": "Grüße", "reader": "ada"})
        );
        let is_udp = self.url.starts_with("udp");
        for (call, status) in [
            (gateway.get("/notes/1"), 401),
            (post("x".into()).signed(), 403),
            (gateway.get("/nothing").signed(), 404),
            (gateway.call("DELETE", "/notes/1").signed(), 405),
            (post("x".repeat(200_001)).scoped("notes:write"), 413),
            (post("x".repeat(100_000)).scoped("notes:write"), if is_udp { 413 } else { 303 }),
            (gateway.get("/large").signed(), if is_udp { 502 } else { 200 }),
            (gateway.get("/slow").signed(), 504),
        ] {
            assert_eq!(call.await.status, status);
        }
        drop(app);
        gateway.lists(&["a unhealthy"]).await;
        let reply = gateway.get("/notes/1").signed().await;
        assert_eq!((reply.status, reply.header("retry-after")), (503, "1"));
        assert!(connect.stop(Signal::TERM).await.success());
        gateway.lists(&[]).await;
    }

    async fn loses_only_what_a_killed_instance_had(&self) {
        let (gateway, delivered) = (&self.gateway, Arc::new(Mutex::new(Vec::new())));
        let noting = delivered.clone();
        let backend = Backend::answering(move |request: Request| {
            noting.lock().push((request.method().clone(), request.uri().clone()));
            async { tokio::time::sleep(std::time::Duration::from_millis(10)).await }
        });
        let backend = backend.await;
        let _stays = self.connect("a", format!("{backend}/a"), &[TOKEN, "--region=far"]);
        for signal in [Signal::TERM, Signal::KILL] {
            let mut goes = self.connect("b", format!("{backend}/b"), &[TOKEN]);
            gateway.lists(&["a healthy", "b healthy"]).await;
            delivered.lock().clear();
            let reached =
                |prefix| delivered.lock().iter().filter(|(_, uri)| uri.path().starts_with(prefix)).count();
            let failures = Load::during(gateway.address, async {
                until("b has had requests", async || reached("/b") > 40).await;
                assert_eq!(goes.stop(signal).await.success(), signal == Signal::TERM);
                until("a has taken over", async || reached("/a") > 40).await;
            });
            let failures = failures.await;
            let allowed = if signal == Signal::TERM { 0 } else { Load::CLIENTS / 2 };
            assert!(
                failures.len() <= allowed && failures.iter().all(|one| one == "POST 502"),
                "{failures:?}"
            );
            let posts = Vec::from_iter(delivered.lock().drain(..).filter(|(method, _)| method == "POST"));
            assert_eq!(posts.iter().map(|(_, uri)| uri.query()).collect::<HashSet<_>>().len(), posts.len());
            gateway.lists(&["a healthy"]).await;
        }
    }

    async fn gets_its_services_back_after_a_restart(&mut self) {
        let backend = Backend::echo().await;
        let _connect = self.connect("a", &backend, &[TOKEN]);
        let transport = format!("--gateway.transports={}", self.url);
        for signal in [Signal::TERM, Signal::KILL] {
            self.gateway.lists(&["a healthy"]).await;
            self.gateway.signal(signal);
            self.gateway.exit().await;
            self.gateway = self.gateway.site.start_with(&Gateway::free_ports_and(&[&transport])).await;
        }
        self.gateway.lists(&["a healthy"]).await;
        assert_eq!(self.gateway.get("/x").signed().await.echoed()["target"], "/x");
    }
}

async fn over_a_socket(scheme: &str) {
    let (_reserved, address) = unused_port();
    Platform::start(&Site::new(), &format!("{scheme}://{address}")).await.passes_all().await;
}

async fn through_a_broker(scheme: &'static str) {
    let Some(mut broker) = Broker::start(scheme).await else { return };
    let mut first = Platform::start(&Site::new(), &broker.url()).await;
    first.passes_all().await;
    first.gateway.lists(&[]).await;

    let (backend, (secure_url, trusting)) = (Backend::echo().await, broker.secure());
    let _early = first.connect("a", &backend, &[TOKEN]);
    first.gateway.lists(&["a healthy"]).await;
    let second = Platform::start(&trusting, &secure_url).await;
    let _late = second.connect("b", &backend, &[TOKEN]);
    let both_are_served = async || {
        for Platform { gateway, .. } in [&first, &second] {
            gateway.lists(&["a healthy", "b healthy"]).await;
            assert_eq!(gateway.get("/x").signed().await.status, 200);
        }
    };
    both_are_served().await;
    broker.kill().await;
    first.gateway.lists(&[]).await;
    assert_eq!(first.gateway.get("/x").signed().await.status, 503);
    broker.launch().await;
    both_are_served().await;
}

#[tokio::test]
async fn over_tcp() {
    over_a_socket("tcp").await;
}

#[tokio::test]
async fn over_tls() {
    over_a_socket("tls").await;
}

#[tokio::test]
async fn over_udp() {
    over_a_socket("udp").await;
}

#[tokio::test]
async fn through_rabbitmq() {
    through_a_broker("amqp").await;
}

#[tokio::test]
async fn through_redis() {
    through_a_broker("redis").await;
}

#[tokio::test]
async fn tls_with_client_certificates_takes_no_one_without() {
    let platform = Platform::start(&Site::new(), "tls://127.0.0.1:0").await;
    let _connect =
        platform.gateway.site.connect(&platform.url, Backend::echo().await, &[TOKEN, "--ca-file=ca.pem"]);
    platform.gateway.logs("peer sent no certificates").await;
    assert!(platform.gateway.instances().await.is_empty());
}

#[tokio::test]
async fn bodies_stream_both_ways_to_each_of_several_gateways() {
    let backend = Backend::answering(async |request: Request| Body::new(request.into_body())).await;
    let gateways = [Gateway::for_services("", "").await, Gateway::for_services("", "").await];
    let (first, second) = (gateways[0].transport("tcp").await, gateways[1].transport("tcp").await);
    let _connect = Site::new().connect(&first, &backend, &["--gateway", &second, "--instance-id=a"]);
    for (gateway, http2) in gateways.iter().zip([false, true]) {
        gateway.lists(&["a healthy"]).await;
        let (mut sender, body) = channel_body();
        let mut echo = gateway.call("POST", "/").signed().http2(http2).body(body).head().await.into_body();
        for piece in ["one", "two"] {
            sender.send_data(piece.into()).await.unwrap();
            assert_eq!(soon(echo.frame()).await.unwrap().unwrap().into_data().unwrap(), piece);
        }
        drop(sender);
        assert!(soon(echo.collect()).await.unwrap().to_bytes().is_empty());
    }
}

#[tokio::test]
async fn a_health_path_decides_and_the_host_can_be_kept() {
    let (gateway, is_well) = (Gateway::for_services("", "").await, Arc::new(Mutex::new(false)));
    let asked = is_well.clone();
    let backend = Backend::answering(move |request: Request| {
        let status = if request.uri() == "/up" && !*asked.lock() { 500 } else { 200 };
        let host = request.headers()["host"].to_str().unwrap().to_owned();
        std::future::ready((http::StatusCode::from_u16(status).unwrap(), host))
    });
    let (backend, flags) = (backend.await, ["--instance-id=a", "--health-path=/up", "--preserve-host"]);
    let _connect = Site::new().connect(&gateway.transport("tcp").await, &backend, &flags);
    gateway.lists(&["a unhealthy"]).await;
    *is_well.lock() = true;
    gateway.lists(&["a healthy"]).await;
    assert_eq!(gateway.get("/").signed().host("notes.test").await.text(), "notes.test");
}

#[tokio::test]
async fn a_flag_that_cannot_work_is_named() {
    let site = Site::new();
    site.write("empty.yaml", "openapi: 3.1.0");
    for (gateway, version, more, expected) in [
        ("http://127.0.0.1:1", "1.0.0", "--region=r", "expected a URL that starts with tcp://"),
        ("tcp://127.0.0.1:1", "1.0", "--region=r", "three numbers"),
        ("tcp://127.0.0.1:1", "1.0.0", "--openapi=empty.yaml", "--openapi: it has no paths"),
        ("tcp://127.0.0.1:1", "1.0.0", "--ca-file=empty.yaml", "no gateway is tls://"),
    ] {
        let arguments = [
            "connect",
            "--service=s",
            "--to=http://127.0.0.1:1",
            "--gateway",
            gateway,
            "--version",
            version,
            more,
        ];
        let complaint = site.complaint(&arguments).await;
        assert!(complaint.contains(expected), "{complaint}");
    }
}
