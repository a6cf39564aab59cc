use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use super::{Call, Reply, soon, until};

/// A folder with a configuration in it.
#[derive(Clone)]
pub struct Site {
    folder: Arc<TempDir>,
    variables: Vec<(String, String)>,
}

/// How a command ended.
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Site {
    pub fn new() -> Self {
        Self { folder: Arc::new(TempDir::new().unwrap()), variables: Vec::new() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
        self
    }

    pub fn link(&self, name: &str, target: impl AsRef<Path>) -> &Self {
        std::os::unix::fs::symlink(target, self.path(name)).unwrap();
        self
    }

    pub fn main_file(&self, yaml: &str) -> &Self {
        self.write("router.yaml", yaml)
    }

    pub fn routes(&self, yaml: &str) -> &Self {
        self.write("routes.d/routes.yaml", yaml)
    }

    pub fn with_variable(&self, name: &str, value: &str) -> Self {
        let mut site = self.clone();
        site.variables.push((name.into(), value.into()));
        site
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(Gateway::binary());
        command.args(arguments).current_dir(self.folder.path()).env_clear().envs(self.variables.clone());
        command.stdin(Stdio::null()).kill_on_drop(true);
        command
    }

    pub async fn run(&self, arguments: &[&str]) -> Ran {
        let output = soon(self.command(arguments).output()).await.unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ran { code: output.status.code(), out: text(output.stdout), err: text(output.stderr) }
    }

    /// What a command prints. It must succeed.
    pub async fn output(&self, arguments: &[&str]) -> String {
        let ran = self.run(arguments).await;
        assert_eq!(ran.code, Some(0), "{}", ran.err);
        ran.out.trim_end().to_owned()
    }

    /// What a command complains of. It must exit with 1.
    pub async fn complaint(&self, arguments: &[&str]) -> String {
        let ran = self.run(arguments).await;
        assert_eq!(ran.code, Some(1), "{}{}", ran.out, ran.err);
        ran.err
    }

    /// Runs the gateway on free ports.
    pub async fn start(&self) -> Gateway {
        self.start_with(Gateway::FREE_PORTS).await
    }

    pub async fn start_with(&self, arguments: &[&str]) -> Gateway {
        self.launch(self.command(arguments)).await
    }

    pub async fn launch(&self, mut command: Command) -> Gateway {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let _no_panic = NoPanic::in_text_of(child.stderr.take().unwrap());
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let parse = |line: String| serde_json::from_str::<Value>(&line).expect("each log line is JSON");
        let mut events = Vec::new();
        while events.last().is_none_or(|event: &Value| event["message"] != "listening") {
            events.push(parse(soon(lines.next_line()).await.unwrap().expect("the gateway did not start")));
        }
        let address = |message: &str| {
            let url = events.iter().find(|event| event["message"] == message)?["url"].as_str()?;
            url.split_once("://")?.1.replace("0.0.0.0", "127.0.0.1").parse().ok()
        };
        let (address, admin_address) = (address("listening").unwrap(), address("admin listening"));
        let log = Arc::new(Mutex::new(events));
        let (filling, reading) = (log.clone(), Arc::new(tokio::sync::Mutex::new(())));
        let log_reader = reading.clone();
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                drop(reading.lock().await);
                filling.lock().push(parse(line));
            }
        });
        Gateway { site: self.clone(), address, admin_address, log_reader, log, _no_panic, child }
    }
}

/// A running binary. It is killed when dropped.
pub struct Gateway {
    pub site: Site,
    pub address: SocketAddr,
    pub admin_address: Option<SocketAddr>,
    /// While this is held, nobody reads the log.
    pub log_reader: Arc<tokio::sync::Mutex<()>>,
    log: Arc<Mutex<Vec<Value>>>,
    _no_panic: NoPanic,
    child: Child,
}

/// Fails the test at its end if the gateway has panicked, in whichever task.
struct NoPanic(Arc<AtomicBool>);

impl NoPanic {
    fn in_text_of(stderr: tokio::process::ChildStderr) -> Self {
        let (mut lines, has_panicked) = (BufReader::new(stderr).lines(), Arc::<AtomicBool>::default());
        let noting = has_panicked.clone();
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                noting.fetch_or(line.contains("panicked"), Ordering::Relaxed);
                eprintln!("{line}");
            }
        });
        Self(has_panicked)
    }
}

impl Drop for NoPanic {
    fn drop(&mut self) {
        assert!(std::thread::panicking() || !self.0.load(Ordering::Relaxed), "the gateway panicked");
    }
}

impl Gateway {
    pub fn free_ports_and<'a>(flags: &[&'a str]) -> Vec<&'a str> {
        [Self::FREE_PORTS, flags].concat()
    }

    /// The one that Cargo has built, unless `FRONTDOOR_BINARY` names another.
    pub fn binary() -> String {
        std::env::var("FRONTDOOR_BINARY").unwrap_or(env!("CARGO_BIN_EXE_frontdoor").into())
    }

    pub const FREE_PORTS: &[&str] = &["--listen=127.0.0.1:0", "--admin-listen=127.0.0.1:0", "--workers=2"];

    pub async fn with_routes(yaml: &str) -> Self {
        Site::new().routes(yaml).start().await
    }

    pub fn call(&self, method: &str, target: &str) -> Call {
        Call::new(self.address, method, target)
    }

    pub fn get(&self, target: &str) -> Call {
        self.call("GET", target)
    }

    pub fn admin(&self, method: &str, target: &str) -> Call {
        Call::new(self.admin_address.unwrap(), method, target)
    }

    /// Waits until a GET has this status.
    pub async fn answers(&self, target: &str, status: u16) -> Reply {
        until(&format!("{target} answers {status}"), async || self.get(target).await.status == status).await;
        self.get(target).await
    }

    /// The sum of the series that start with `series`.
    pub async fn metric(&self, series: &str) -> f64 {
        let text = self.admin("GET", "/metrics").await.text();
        let lines = text.lines().filter(|line| line.starts_with(series));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    pub async fn metric_reaches(&self, series: &str, value: f64) {
        until(&format!("{series} is {value}"), async || self.metric(series).await == value).await;
    }

    /// Waits for a log event that has this text anywhere in it.
    pub async fn logs(&self, text: &str) -> Value {
        let find = || self.log.lock().iter().find(|event| event.to_string().contains(text)).cloned();
        until(&format!("the log has {text}"), async || find().is_some()).await;
        find().unwrap()
    }

    pub fn log_text(&self) -> String {
        Value::from(self.log.lock().clone()).to_string()
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().unwrap() as i32).unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// Kills it, and starts another in its folder.
    pub async fn restarted(mut self) -> Self {
        let _ = self.child.kill().await;
        self.site.start().await
    }

    pub async fn exit(&mut self) -> ExitStatus {
        soon(self.child.wait()).await.unwrap()
    }
}
