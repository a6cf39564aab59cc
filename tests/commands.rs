//! The subcommands, and the sample that `init` writes.

use futures_util::{SinkExt, StreamExt};
use serde_json::Value;

use crate::support::*;

async fn sample() -> Site {
    let site = Site::new();
    site.output(&["init"]).await;
    site
}

#[tokio::test]
async fn the_sample_works_as_it_says() {
    let site = sample().await;
    let checked = site.run(&["check"]).await;
    assert_eq!((checked.out.as_str(), checked.err.as_str()), ("ok: 7 routes in 5 files\n", ""));
    assert!(!site.path(".frontdoor").exists(), "check must write nothing");

    let gateway = site.start().await;
    for path in ["/", "/try/identity", "/app.js", "/style.css", "/icon.svg", "/users/42/avatar"] {
        assert_eq!(gateway.get(path).await.status, 200, "{path}");
    }
    let (plain, admin) = (
        site.output(&["token", "--sub=ada"]).await,
        site.output(&["token", "--sub=root", "--scope=admin"]).await,
    );
    assert_eq!(
        (gateway.get("/api/me").await.status, gateway.get("/api/invoices").bearer(&plain).await.status),
        (401, 403)
    );
    let seen = gateway.call("POST", "/api/invoices/7?x=1").bearer(&admin).body("hi").await.echoed();
    assert_eq!(
        [&seen["path"], &seen["query"], &seen["body"], &seen["headers"]["x-stellaops-actor"]],
        ["/invoices/7", "x=1", "hi", "root"]
    );

    let (mut socket, _) = gateway.get("/ws").websocket().await;
    socket.send("knock".into()).await.unwrap();
    assert_eq!(soon(socket.next()).await.unwrap().unwrap(), "knock".into());
}

#[tokio::test]
async fn init_overwrites_nothing() {
    let site = Site::new();
    assert!(
        site.write("new/router.yaml", "mine")
            .complaint(&["init", "new"])
            .await
            .contains("new/router.yaml exists")
    );
    assert!(!site.path("new/static").exists());
}

#[tokio::test]
async fn check_warns_without_failing() {
    let site = Site::new();
    let routes = [
        proxy_route("/admin", "http://a", "methods: GET, auth: required"),
        proxy_route("/health", "http://a", ""),
        "- {type: static_files, path: /, translates_to: nowhere}\n".into(),
        proxy_route("/late", "http://a", ""),
    ];
    let ran = site.routes(&routes.concat()).run(&["check"]).await;
    assert_eq!(ran.code, Some(0));
    for warning in [
        "a POST to the same path goes to",
        "has no issuer",
        "answers /health itself",
        "no folder nowhere",
        "never reached",
    ] {
        assert!(ran.err.contains(warning), "{warning}: {}", ran.err);
    }
}

#[tokio::test]
async fn routes_lists_the_table_in_match_order() {
    let listing = sample().await.output(&["routes"]).await;
    let names: Vec<_> = listing.lines().map(|line| line.split(' ').next().unwrap()).collect();
    assert_eq!(names, ["NAME", "invoices", "api", "chat", "echo", "avatars", "billing", "app"]);
    assert!(listing.lines().last().unwrap().ends_with("router.yaml"));
}

#[tokio::test]
async fn explain_tells_the_route_the_near_misses_and_the_verdict() {
    let site = sample().await;
    let authorization =
        format!("Authorization: Bearer {}", site.output(&["token", "--sub=ada", "--tenant=acme"]).await);
    for (arguments, expected) in [
        (&["/api/me"][..], &["route     api (routes.d/10-api.yaml)", "verdict   refuse with 401"][..]),
        (&["-H", &authorization, "/api/invoices"], &["refuse with 403", "lacks scope=invoices:read"]),
        (
            &["-H", &authorization, "-H", "X-Scopes: all", "https://shop.test/api/me?x"],
            &[
                "tenant    acme",
                "upstream  app://echo/me?x",
                "removed   x-scopes",
                "added     x-forwarded-proto: https",
            ],
        ),
        (
            &["-X", "POST", "/users/1/avatar"],
            &["missed    avatars (routes.d/30-examples.yaml): the method is not GET", "405"],
        ),
        (&["/apiary"], &["the prefix /api ends in the middle of a segment", "file      static/index.html"]),
        (&["ws://localhost/ws"], &["verdict   forward"]),
        (&["/api%2Fme"], &["refuse with 400"]),
        (&["/health"], &["answers this path itself"]),
    ] {
        let output = site.output(&[&["explain"], arguments].concat()).await;
        assert!(expected.iter().all(|text| output.contains(text)), "{arguments:?}:\n{output}");
    }
    let json: Value = serde_json::from_str(&site.output(&["explain", "--json", "/api"]).await).unwrap();
    assert_eq!(json["status"], 401);
}

#[tokio::test]
async fn the_schema_describes_every_key() {
    fn assert_described(schema: &Value) {
        for (key, property) in schema["properties"].as_object().into_iter().flatten() {
            assert!(property["description"].is_string() || property["properties"].is_object(), "{key}");
        }
        let children = schema.as_object().into_iter().flat_map(|object| object.values());
        children.chain(schema.as_array().into_iter().flatten()).for_each(assert_described);
    }
    for (arguments, key) in [(&["schema"][..], "shutdown_grace"), (&["schema", "--routes"], "translates_to")]
    {
        let text = Site::new().output(arguments).await;
        assert!(text.contains(key));
        assert_described(&serde_json::from_str(&text).unwrap());
    }
}

#[tokio::test]
async fn health_follows_the_running_gateway_even_past_a_broken_main_file() {
    let mut gateway = Site::new().start().await;
    let probe = ["health", "--listen", &gateway.address.to_string()];
    assert_eq!(gateway.site.output(&probe).await, "ready");
    assert_eq!(gateway.site.main_file("gateway: [").output(&probe).await, "ready");
    gateway.signal(rustix::process::Signal::TERM);
    gateway.exit().await;
    assert!(gateway.site.complaint(&probe).await.contains("does not answer"));
}

#[tokio::test]
async fn each_help_has_an_example_and_each_command_is_completed() {
    let site = Site::new();
    let (help, script) = (site.output(&["--help"]).await, site.output(&["completions", "bash"]).await);
    let listed =
        help.split("Commands:\n").nth(1).unwrap().lines().map_while(|line| line.split_whitespace().next());
    let commands = Vec::from_iter(listed.filter(|name| *name != "help"));
    assert!(commands.len() > 10 && help.contains("Example:"), "{help}");
    for command in commands {
        assert!(
            site.output(&[command, "--help"]).await.contains(&format!("Example:\n  frontdoor {command} ")),
            "{command}"
        );
        assert!(script.contains(&format!("frontdoor,{command})")), "{command}");
    }
}

#[tokio::test]
async fn a_missing_main_file_points_to_init() {
    assert!(Site::new().complaint(&["--config=none.yaml"]).await.contains("frontdoor init"));
}

#[tokio::test]
async fn a_terminal_gets_a_summary_with_urls_and_next_steps() {
    if lacks("the command script", &["script", "--version"]) {
        return;
    }
    let site = sample().await;
    let line = format!(
        "exec '{}' {} --gateway.transports=tcp://127.0.0.1:0",
        Gateway::binary(),
        Gateway::FREE_PORTS.join(" ")
    );
    let mut command = tokio::process::Command::new("script");
    let mut terminal = Program::start(
        command.args(["--flush", "--quiet", "--command", &line, "screen"]).current_dir(site.path("")),
    );
    let screen = || std::fs::read_to_string(site.path("screen")).unwrap_or_default();
    until("it listens", async || screen().contains("listening")).await;
    terminal.stop(rustix::process::Signal::TERM).await;
    for text in [
        "Gateway   http://127.0.0.1:",
        "Console   http://127.0.0.1:",
        "7 routes in 5 files",
        "frontdoor token --sub",
    ] {
        assert!(screen().contains(text), "{}", screen());
    }
}
