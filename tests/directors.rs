//! Balancing, the queue, retries and health checks.

use std::collections::HashSet;
use std::sync::Arc;

use axum::extract::Request;
use futures_util::{SinkExt, StreamExt};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use serde_json::json;

use crate::support::*;

fn entry(name: &str, url: impl std::fmt::Display, extra: &str) -> String {
    format!("{{name: {name}, url: '{url}', {extra}}}")
}

#[tokio::test]
async fn roles_and_capacity_decide_and_a_unit_is_held_to_the_end_of_the_body() {
    let stalls = Stalls::start().await;
    let backends = [
        ("a", "?capacity=2"),
        ("b", "?capacity=1"),
        ("s", "?capacity=1&standby"),
        ("z", "?backup"),
        ("off", "?disable"),
    ];
    let gateway =
        Gateway::with_director("", &backends.map(|(name, words)| stalls.entry(name, words, ""))).await;
    let mut replies = Vec::new();
    for _ in 0..4 {
        replies.push(stalls.hold(gateway.get("/hold")).await);
    }
    replies.push(tokio::spawn(gateway.get("/queued").into_future()));
    gateway.shop_has("", "/stats/queued", 1).await;
    assert_eq!(
        (gateway.shop("").await["stats"]["load"].clone(), gateway.metric("frontdoor_backend_load").await),
        (json!(4), 4.0)
    );
    stalls.release(1);
    until("the first unit that is free is used", async || stalls.count("/queued") == 1).await;
    stalls.release(3);
    let texts = futures_util::future::join_all(replies).await.into_iter().map(|reply| reply.unwrap().text());
    assert_eq!(Vec::from_iter(texts), ["/a/hold", "/b/hold", "/a/hold", "/s/hold", "/a/queued"]);

    for (disabled, expected) in [("/a", "/b/"), ("/b", "/s/"), ("/s", "/z/")] {
        assert_eq!(gateway.edit("POST", disabled, "enabled=false").await, 200);
        assert_eq!(gateway.get("/").await.text(), expected);
    }
    gateway.shop_has("", "/stats/load", 0).await;
}

#[tokio::test]
async fn the_queue_is_in_order_and_bounded_and_a_departed_client_leaves_it() {
    let stalls = Stalls::start().await;
    let keys = "queue_limit: 3, queue_timeout: 1min, retry_after: 7s, dynamic: true";
    let gateway = Gateway::with_director(keys, &[stalls.entry("a", "?capacity=1", "")]).await;
    let _busy = stalls.hold(gateway.get("/hold")).await;
    let mut leaver = Raw::connect(gateway.address).await;
    leaver.send("POST /leaver HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n1\r\na\r\n1\r\nb\r\n0\r\n\r\n").await;
    for (queued, path) in [(1, "/hold-first"), (2, "/second")] {
        gateway.shop_has("", "/stats/queued", queued).await;
        tokio::spawn(gateway.get(path).into_future());
    }
    gateway.metric_reaches("frontdoor_director_queued", 3.0).await;
    let refused = gateway.get("/").await;
    assert_eq!((refused.status, refused.header("retry-after")), (503, "7"));
    drop(leaver);
    gateway.shop_has("", "/stats/queued", 2).await;

    stalls.release(1);
    until("the first is served", async || stalls.count("first") == 1).await;
    gateway.edit("POST", "", "queue-timeout=50").await;
    assert_eq!(gateway.get("/").await.status, 503);
    assert_eq!([stalls.count("second"), stalls.count("leaver")], [0, 0]);
    stalls.release(1);
    gateway.shop_has("", "/stats/waited", 4).await;
    let stats = &gateway.shop("").await["stats"];
    assert!(stats["dropped"] == 2 && stats["wait-time"].as_u64().unwrap() >= 50, "{stats}");
    assert_eq!(
        [
            gateway.metric("frontdoor_director_dropped").await,
            gateway.metric("frontdoor_director_queue_wait_seconds_count").await
        ],
        [2.0, 4.0]
    );
}

#[tokio::test]
async fn a_body_that_has_waited_in_the_queue_arrives_whole() {
    let gateway =
        Gateway::with_director("", &[entry("a", format!("{}?disable", Backend::echo().await), "")]).await;
    let echo = Backend::echo().await;
    let body = "0123456789".repeat(50_000);
    let reply = tokio::spawn(gateway.call("POST", "/").body(body.clone()).into_future());
    gateway.shop_has("", "/stats/queued", 1).await;
    gateway.site.director("", &[entry("b", &echo, "")]);
    assert_eq!(reply.await.unwrap().echoed()["body"], body);
}

#[tokio::test]
async fn killing_a_backend_and_bringing_it_back_fails_no_get_and_repeats_no_post() {
    let posts = Arc::new(Mutex::new(Vec::new()));
    let plan = || {
        let posts = posts.clone();
        Backend::answering(move |request: Request| {
            posts.lock().extend((request.method() == "POST").then(|| request.uri().clone()));
            async { tokio::time::sleep(std::time::Duration::from_millis(5)).await }
        })
    };
    let (_reserved, address) = unused_port();
    let (a, b, c) = (plan().await, plan().await, plan().at(&address.to_string()).await);
    let backends = [entry("a", &a, ""), entry("b", &b, ""), entry("c", &c, "health_check_interval: 50ms")];
    let gateway = Gateway::with_director("", &backends).await;
    let failures = Load::during(gateway.address, async {
        until("c is in use", async || c.counts().requests > 30).await;
        drop(c);
        gateway.shop_has("/c", "/state", "offline").await;
        let c = plan().at(&address.to_string()).await;
        until("c is in use again", async || c.counts().requests > 30).await;
        gateway.edit("POST", "/c", "enabled=false").await;
        gateway.shop_has("/c", "/load", 0).await;
    });
    let failures = failures.await;
    assert!(
        failures.len() <= Load::CLIENTS / 2 && failures.iter().all(|one| one == "POST 502"),
        "{failures:?}"
    );
    assert_eq!(
        gateway.metric(r#"frontdoor_backend_health_changes_total{director="shop",backend="c"}"#).await,
        2.0
    );
    let posts = posts.lock();
    assert_eq!(posts.iter().collect::<HashSet<_>>().len(), posts.len());
}

#[tokio::test]
async fn a_broken_reply_takes_a_backend_offline_and_only_a_safe_request_moves_on() {
    let good = Backend::echo().await;
    for (method, reply, status) in [
        ("PUT", "", 200),
        ("PUT", "HTTP/1.1 100 Continue\r\n\r\nnonsense\r\n\r\n", 200),
        ("PUT", "HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nhalf", 200),
        ("POST", "", 502),
    ] {
        let bad = RawListener::new().await;
        let gateway = Gateway::with_director(
            "",
            &[entry("bad", &bad, ""), entry("good", format!("{good}/base?standby"), "")],
        )
        .await;
        let answer =
            tokio::spawn(gateway.call(method, "/x?y").header("x-kept", "1").body("body").into_future());
        let mut upstream = bad.accept().await;
        upstream.head().await;
        upstream.take(4).await;
        upstream.send(reply).await;
        drop(upstream);
        let answer = answer.await.unwrap();
        assert_eq!(
            (answer.status, &gateway.shop("/bad").await["state"]),
            (status, &json!("offline")),
            "{method} {reply}"
        );
        if status == 200 {
            let seen = answer.json();
            assert_eq!(
                [&seen["target"], &seen["body"], &seen["headers"]["x-kept"]],
                ["/base/x?y", "body", "1"]
            );
            assert_eq!(seen["headers"]["host"], good.address.unwrap().to_string());
        }
    }
}

#[tokio::test]
async fn a_failed_connect_moves_any_request_on_until_the_retries_are_spent() {
    let (good, (_reserved, dead)) = (Backend::echo().await, unused_port());
    let backends = [
        entry("a", format!("http://{dead}"), ""),
        entry("b", "http:///nowhere.sock", ""),
        entry("good", format!("{good}?backup"), ""),
    ];
    for (keys, status) in [("max_retry_count: 2", 200), ("max_retry_count: 1", 503)] {
        let gateway = Gateway::with_director(keys, &backends).await;
        assert_eq!(gateway.call("POST", "/").body("x".repeat(100_000)).await.status, status);
    }
    assert_eq!(good.counts().requests, 1);
}

#[tokio::test]
async fn slowness_errors_and_clients_that_stall_take_no_backend_offline() {
    let upstream = RawListener::new().await;
    let gateway = Gateway::with_director(
        "read_timeout: 300ms, write_timeout: 1min, dynamic: true",
        &[entry("a", &upstream, "")],
    )
    .await;
    let is_online = async || assert_eq!(gateway.shop("/a").await["state"], "online");

    let (reply, _silent) = tokio::join!(gateway.get("/").into_future(), upstream.accept());
    assert_eq!(reply.status, 504);
    let failing = async {
        upstream.accept().await.send("HTTP/1.1 503 No\r\nconnection: close\r\n\r\nown").await.head().await
    };
    assert_eq!(tokio::join!(gateway.get("/").into_future(), failing).0.text(), "own");
    is_online().await;

    gateway.edit("POST", "", "read-timeout=60000&write-timeout=200").await;
    let (reply, _not_reading) =
        tokio::join!(gateway.call("POST", "/").body(vec![0; 10 << 20]).into_future(), upstream.accept());
    assert_eq!(reply.status, 504);

    let mut staller = Raw::connect(gateway.address).await;
    staller.send("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\n").await;
    upstream.accept().await.head().await;
    assert!(staller.head().await.contains(" 502 "));
    is_online().await;
    gateway.shop_has("", "/stats/load", 0).await;
}

#[tokio::test]
async fn a_body_that_breaks_off_is_cut_and_takes_its_backend_offline() {
    let upstream = RawListener::new().await;
    let gateway = Gateway::with_director("", &[entry("a", &upstream, "")]).await;
    let (head, mut raw) = (tokio::spawn(gateway.get("/").head()), upstream.accept().await);
    raw.send("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\na\r\n").await.head().await;
    let body = head.await.unwrap().into_body();
    drop(raw);
    assert!(soon(body.collect()).await.is_err());
    gateway.shop_has("/a", "/state", "offline").await;
}

#[tokio::test]
async fn each_mode_checks_when_it_says_and_a_check_takes_a_unit() {
    let stalls = Stalls::start().await;
    let modes = ["lazy", "opportunistic", "paranoid"];
    let backend = |mode| {
        stalls.entry(mode, "?capacity=2", &format!("health_check_mode: {mode}, health_check_interval: 20ms"))
    };
    let gateway =
        Gateway::with_director("health_check_request_path: /up, pin: {header: x-pin}", &modes.map(backend))
            .await;
    let checks = || modes.map(|mode| stalls.count(&format!("/{mode}/up")));
    until("idle ones are checked", async || checks()[1..].iter().all(|count| *count > 2)).await;
    for mode in modes {
        stalls.hold(gateway.get("/hold").header("x-pin", mode)).await;
    }
    let before = checks();
    until("the paranoid one goes on", async || checks()[2] > before[2] + 5).await;
    assert!(checks()[0] == 0 && checks()[1] <= before[1] + 1, "{before:?} {:?}", checks());

    gateway.site.director("health_check_request_path: /hold-check", &[backend("paranoid")]);
    until("a check is held", async || stalls.count("hold-check") > 0).await;
    gateway.shop_has("/paranoid", "/load", 2).await;
    tokio::spawn(gateway.get("/").try_head());
    gateway.shop_has("", "/stats/queued", 1).await;
}

#[tokio::test]
async fn recovery_takes_successes_in_a_row() {
    let (statuses, seen) =
        (Arc::new(Mutex::new(vec![200, 302, 204, 404, 200, 200, 500])), Arc::new(Mutex::new(Vec::new())));
    let (script, noting) = (statuses.clone(), seen.clone());
    let backend = Backend::answering(move |request: Request| {
        noting.lock().push(format!("{:?} {}", request.headers()["host"], request.uri()));
        let status = script.lock().pop();
        async move {
            if let Some(status) = status {
                http::StatusCode::from_u16(status).unwrap()
            } else {
                std::future::pending().await
            }
        }
    });
    let backend = backend.await;
    let keys = "health_check_successes: 3, health_check_host_header: shop.test, health_check_request_path: '/up?deep'";
    let gateway = Gateway::with_director(
        keys,
        &[entry("a", &backend, "health_check_mode: paranoid, health_check_interval: 20ms")],
    )
    .await;
    assert_eq!(
        gateway.logs("backend offline").await["cause"],
        "health check: it answered 500 Internal Server Error"
    );
    gateway.logs("backend online").await;
    assert!(statuses.lock().is_empty());
    assert_eq!(seen.lock()[0], r#""shop.test" /up?deep"#);
}

#[tokio::test]
async fn sticky_offline_mode_disables_a_backend_until_someone_enables_it() {
    let stalls = Stalls::start().await;
    stalls.set_sick(&["/a/"]);
    let backends = [
        stalls.entry("a", "", "health_check_mode: paranoid, health_check_interval: 20ms"),
        stalls.entry("z", "?backup", ""),
    ];
    let gateway = Gateway::with_director("sticky_offline_mode: true", &backends).await;
    gateway.shop_has("/a", "/enabled", false).await;
    stalls.set_sick(&[]);
    gateway.shop_has("/a", "/state", "online").await;
    assert_eq!(gateway.get("/x").await.text(), "/z/x");

    until("it is stored", async || gateway.site.path(".frontdoor/directors.json").exists()).await;
    let gateway = gateway.restarted().await;
    assert_eq!(gateway.get("/x").await.text(), "/z/x");
    gateway.edit("POST", "/a", "enabled=true").await;
    assert_eq!(gateway.get("/x").await.text(), "/a/x");
}

#[tokio::test]
async fn a_pinned_request_goes_to_its_backend_while_that_is_in_service() {
    let stalls = Stalls::start().await;
    let backends = [stalls.entry("a", "", ""), stalls.entry("b", "?capacity=1&standby", "")];
    let gateway = Gateway::with_director("pin: {cookie: srv, header: X-Backend}", &backends).await;
    let outcome = async |call: Call| {
        let reply = call.await;
        format!("{} {}", reply.text(), reply.header("set-cookie"))
    };
    let pinned = |path| gateway.get(path).header("cookie", "other=1; xsrv=a; srv=b");
    assert_eq!(
        outcome(gateway.get("/").header("cookie", "srv=gone")).await,
        "/a/ srv=a; Path=/; HttpOnly; SameSite=Lax"
    );
    assert_eq!(outcome(pinned("/")).await, "/b/ ");
    assert!(outcome(pinned("/").header("x-backend", "a")).await.starts_with("/a/ srv=a;"));

    let _busy = stalls.hold(pinned("/hold")).await;
    let waiting = tokio::spawn(pinned("/waits").into_future());
    gateway.shop_has("", "/stats/queued", 1).await;
    assert_eq!(gateway.get("/").await.text(), "/a/");
    gateway.edit("POST", "/b", "enabled=false").await;
    assert_eq!(waiting.await.unwrap().text(), "/a/waits");
}

#[tokio::test]
async fn a_websocket_holds_a_unit_until_it_closes_or_is_cut() {
    let (site, (_reserved, dead)) = (Site::new(), unused_port());
    let echo = Backend::websocket_echo().on_socket(&site.path("ws.sock"));
    site.write("routes.d/a.yaml", "{type: websocket, path: /relay, translates_to: 'director://shop'}");
    let gateway = site
        .director(
            "dynamic: true",
            &[entry("dead", format!("http://{dead}"), ""), entry("a", format!("{echo}?standby"), "")],
        )
        .start()
        .await;
    let (mut tunnel, mut relay) =
        (gateway.get("/").websocket().await.0, gateway.get("/relay").websocket().await.0);
    assert_eq!(gateway.edit("DELETE", "/a", "").await, 200);
    for socket in [&mut tunnel, &mut relay] {
        socket.send("hi".into()).await.unwrap();
        assert_eq!(soon(socket.next()).await.unwrap().unwrap(), "hi".into());
    }
    gateway.shop_has("/a", "/load", 2).await;
    drop(relay);
    gateway.shop_has("/a", "/load", 1).await;
    assert_eq!(gateway.edit("DELETE", "/a?wait=false", "").await, 200);
    assert!(soon(tunnel.next()).await.is_none_or(|message| message.is_err()));
}

#[tokio::test]
async fn paths_and_locations_go_through_the_bases_of_the_route_and_the_backend() {
    let backend = Backend::answering(async |request: Request| {
        let location = format!("http://{}/b/r/login", request.headers()["host"].to_str().unwrap());
        ([("location", location)], request.uri().to_string())
    });
    let backend = backend.await;
    let site = Site::new();
    site.write(
        "routes.d/a.yaml",
        proxy_route("/app", "director://shop/r", "") + &proxy_route("/typo", "director://shoq", ""),
    );
    let gateway = site.director("", &[entry("a", format!("{backend}/b/"), "")]).start().await;
    let reply = gateway.get("/app/x%2Fy?q").await;
    assert_eq!((&*reply.text(), reply.header("location")), ("/b/r/x%2Fy?q", "/app/login"));
    assert_eq!(gateway.get("/typo").await.status, 503);
    assert!(site.run(&["check"]).await.err.contains("no file defines director://shoq"));
    assert!(site.output(&["explain", "/app/x"]).await.contains("upstream  director://shop/r/x"));
}

#[tokio::test]
async fn a_reload_keeps_health_load_and_the_queue() {
    let (stalls, (_reserved, dead)) = (Stalls::start().await, unused_port());
    let backends = |capacity| {
        [entry("dead", format!("http://{dead}"), ""), stalls.entry("a", capacity, "role: standby")]
    };
    let gateway = Gateway::with_director("", &backends("?capacity=1")).await;
    let held = stalls.hold(gateway.get("/hold")).await;
    let queued = tokio::spawn(gateway.get("/queued").into_future());
    gateway.shop_has("", "/stats/queued", 1).await;

    gateway.site.write("routes.d/other.yaml", proxy_route("/other", &stalls.backend, ""));
    gateway.site.director("queue_limit: 5", &backends("?capacity=1"));
    gateway.shop_has("", "/queue-limit", 5).await;
    let report = gateway.shop("").await;
    assert_eq!(
        [&report["members"][0]["state"], &report["members"][1]["load"], &report["stats"]["queued"]],
        [&json!("offline"), &json!(1), &json!(1)]
    );
    gateway.site.director("", &backends("?capacity=2"));
    assert_eq!(queued.await.unwrap().text(), "/a/queued");
    stalls.release(1);
    assert_eq!(held.await.unwrap().status, 200);
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused_with_their_key() {
    let good = "{url: 'http://a'}";
    for (keys, backend, expected) in [
        ("", "{url: 'http://a?weight=2'}", "backends[0].url: after the ?"),
        ("", "{url: 'http://a?backup', role: standby}", "said twice"),
        ("", "{url: 'ftp://a'}", "fastcgi://"),
        ("", "{url: 'http://a'}, {url: 'http://a/b'}", "backends[1].name: an earlier backend"),
        ("", "{url: 'http://a', name: 'a b'}", "name: a name is"),
        ("", "", "backends: there are none"),
        ("health_check_request_path: up", good, "health_check_request_path: expected a path"),
        ("health_check_successes: 0", good, "health_check_successes: it must be at least 1"),
        ("pin: {cookie: 'a;b'}", good, "pin.cookie"),
        ("fastcgi: {index: ../x.php}", good, "fastcgi.index"),
    ] {
        let complaint = Site::new().director(keys, &[backend.into()]).complaint(&["check"]).await;
        assert!(complaint.contains(expected), "{complaint}");
    }
}

#[tokio::test]
async fn a_request_that_breaks_every_backend_takes_only_one_offline() {
    let upstream = RawListener::new().await;
    let gateway = Gateway::with_director("", &["a", "b", "c"].map(|name| entry(name, &upstream, ""))).await;
    let reply = tokio::spawn(gateway.get("/poison").into_future());
    for _ in 0..4 {
        upstream.accept().await.head().await;
    }
    assert_eq!((reply.await.unwrap().status, gateway.metric("frontdoor_backend_online").await), (503, 2.0));
}
