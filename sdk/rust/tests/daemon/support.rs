use std::fmt::Debug;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{env, fs, future, process, thread};

use rpcd::{Builder, Client, Error, Method, Namespace, ProtocolError};

const PATIENCE: Duration = Duration::from_secs(60);

/// Runs a test with a home for a daemon, and fails it if it hangs.
pub fn scenario(body: impl AsyncFnOnce(&mut Daemon)) {
    let mut daemon = Daemon::new();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .unwrap();
    runtime.block_on(async {
        tokio::time::timeout(PATIENCE, body(&mut daemon))
            .await
            .expect("the test hangs")
    });
}

pub struct Daemon {
    pub home: PathBuf,
    pub socket: String,
    pub env: Vec<(&'static str, PathBuf)>,
    args: Vec<String>,
    process: Option<Child>,
}

impl Daemon {
    fn new() -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let home = env::temp_dir().join(format!(
            "rpcd-rust-{}-{}",
            process::id(),
            COUNT.fetch_add(1, SeqCst)
        ));
        fs::create_dir_all(home.join("root")).unwrap();
        let socket = home.join("rpcd/rpcd.sock").display().to_string();
        let env = vec![
            ("XDG_RUNTIME_DIR", home.clone()),
            ("XDG_DATA_HOME", home.join("data")),
            ("XDG_CONFIG_HOME", home.join("config")),
        ];
        Self {
            home,
            socket,
            env,
            args: Vec::new(),
            process: None,
        }
    }

    /// A command that sees nothing of the environment but this home.
    pub fn program(&self, path: impl Into<PathBuf>) -> Command {
        let mut command = Command::new(path.into());
        command
            .env_clear()
            .env("HOME", &self.home)
            .envs(self.env.clone())
            .current_dir(self.home.join("root"));
        command
    }

    fn command(&self) -> Command {
        self.program(env::var_os("RPCD_BIN").expect("set RPCD_BIN to the rpcd program"))
    }

    pub fn run(&self, args: &[&str]) -> String {
        let output = self.command().args(args).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn token(&self, scope: &str) -> String {
        self.run(&["token", "create", "ci", "--scope", scope])
    }

    /// Starts the daemon as it last ran.
    pub fn start(&mut self) {
        let log = self.home.join("log");
        let mut command = self.command();
        command
            .arg("serve")
            .args(&self.args)
            .stdout(Stdio::null())
            .stderr(fs::File::create(&log).unwrap());
        let process = self.process.insert(command.spawn().unwrap());
        let probe = || {
            let mut socket = UnixStream::connect(&self.socket)?;
            socket.write_all(b"{\"jsonrpc\":\"2.0\",\"id\":1,\"method\":\"auth/whoami\"}\n")?;
            socket.read_exact(&mut [0])
        };
        let began = Instant::now();
        while probe().is_err() {
            let starting = process.try_wait().unwrap().is_none() && began.elapsed() < PATIENCE;
            assert!(starting, "{}", fs::read_to_string(&log).unwrap());
            thread::sleep(Duration::from_millis(10));
        }
    }

    /// Starts with a TCP listener that demands a token, and returns its address.
    pub fn start_tcp(&mut self) -> String {
        let address = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .to_string();
        self.args = vec!["--tcp".into(), address.clone(), "--auth".into()];
        self.start();
        address
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    pub fn builder(&self) -> Builder {
        at(&self.socket)
    }

    pub fn client(&self) -> Client {
        self.builder().build().unwrap()
    }

    /// Starts the daemon, and returns a client that provides these methods as the namespace t.
    pub async fn serve(&mut self, methods: impl IntoIterator<Item = Method>) -> Client {
        self.start();
        let client = self.client();
        client
            .provide(
                methods
                    .into_iter()
                    .fold(Namespace::new("t"), Namespace::method),
            )
            .await
            .unwrap();
        client
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
        let _ = fs::remove_dir_all(&self.home);
    }
}

pub fn at(address: &str) -> Builder {
    Client::builder().address(address).token("")
}

pub async fn ping(builder: Builder) -> rpcd::Result<String> {
    builder.build()?.call("system/ping", ()).await
}

pub async fn until(condition: impl Fn() -> bool) {
    while !condition() {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

#[track_caller]
pub fn refused<T: Debug>(reason: &str, result: rpcd::Result<T>) -> ProtocolError {
    match result {
        Err(Error::Protocol(error)) if error.reason == reason => error,
        other => panic!("expected {reason}, got {other:?}"),
    }
}

#[derive(Clone, Default)]
pub struct Counter(Arc<AtomicUsize>);

impl Counter {
    pub fn add(&self) {
        self.0.fetch_add(1, SeqCst);
    }

    pub fn get(&self) -> usize {
        self.0.load(SeqCst)
    }
}

pub struct CountOnDrop(pub Counter);

impl Drop for CountOnDrop {
    fn drop(&mut self) {
        self.0.add();
    }
}

/// Counts the handlers that wait until they are cancelled.
#[derive(Clone, Default)]
pub struct Hang {
    pub started: Counter,
    pub ended: Counter,
}

impl Hang {
    pub fn method(&self, name: &str) -> Method {
        let counts = self.clone();
        Method::new(name, move |(): (), _| {
            let ending = CountOnDrop(counts.ended.clone());
            counts.started.add();
            async move {
                let _ending = ending;
                future::pending::<rpcd::Result<()>>().await
            }
        })
    }
}
