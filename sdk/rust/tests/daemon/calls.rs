use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::Duration;
use std::{env, fs};

use rpcd::{Client, Error, Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use crate::support::{Daemon, Hang, at, ping, refused, scenario, until};

/// The environment belongs to the whole process, so this test runs itself again for each case.
#[test]
fn finds_the_socket_as_the_command_line_does() {
    if env::var_os("AS_CHILD").is_some() {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        return println!("{:?}", runtime.block_on(ping(Client::builder())));
    }
    #[track_caller]
    fn child_says(daemon: &Daemon, variables: &[(&str, &str)], expected: &str) {
        let mut child = daemon.program(env::current_exe().unwrap());
        child
            .args(["finds_the_socket", "--nocapture"])
            .env("AS_CHILD", "1")
            .envs(variables.to_vec());
        let output = String::from_utf8(child.output().unwrap().stdout).unwrap();
        assert!(output.contains(expected), "{output}");
    }
    scenario(async |daemon| {
        let token = daemon.token("*");
        let address = daemon.start_tcp();
        child_says(daemon, &[], "pong");
        child_says(daemon, &[("RPCD_ADDR", &address)], "UNAUTHENTICATED");
        for half in ["RPCD_CERT", "RPCD_KEY"] {
            let variables = [("RPCD_ADDR", address.as_str()), (half, "missing.pem")];
            child_says(daemon, &variables, "missing.pem");
        }
        child_says(
            daemon,
            &[("RPCD_ADDR", &address), ("RPCD_TOKEN", &token)],
            "pong",
        );

        daemon.kill();
        daemon.env[0] = ("TMPDIR", daemon.home.clone());
        let folder = daemon.home.join(format!(
            "rpcd-{}",
            fs::metadata(&daemon.home).unwrap().uid()
        ));
        daemon.socket = folder.join("rpcd.sock").display().to_string();
        daemon.start();
        child_says(daemon, &[], "pong");
        fs::set_permissions(folder, fs::Permissions::from_mode(0o777)).unwrap();
        child_says(daemon, &[], "only you can change");
    });
}

#[test]
fn says_how_to_start_a_daemon_and_then_finds_it() {
    scenario(async |daemon| {
        let client = at(&format!("unix://{}", daemon.socket)).build().unwrap();
        assert!(
            matches!(client.connect().await, Err(Error::Connect(why)) if why.contains("rpcd serve"))
        );
        daemon.start();
        client.connect().await.unwrap();
    });
}

#[test]
fn refuses_bad_options() {
    for address in [
        "http://localhost:1",
        "localhost",
        "localhost:99999",
        "unix://",
    ] {
        assert!(
            matches!(at(address).build(), Err(Error::Config(why)) if why.contains("bad address"))
        );
    }
    let absent = at("localhost:1").ca("absent.pem").build();
    assert!(matches!(absent, Err(Error::Config(why)) if why.contains("absent.pem")));
}

#[test]
fn logs_in_over_tcp() {
    scenario(async |daemon| {
        let token = daemon.token("system/echo");
        let address = daemon.start_tcp();
        let client = at(&address).token(token).build().unwrap();
        assert_eq!(
            client.call::<Value>("auth/whoami", ()).await.unwrap()["name"],
            "ci"
        );
        refused(
            "PERMISSION_DENIED",
            client.call::<Value>("system/stats", ()).await,
        );
        refused("UNAUTHENTICATED", ping(at(&address).token("wrong")).await);
    });
}

#[test]
fn verifies_tls() {
    scenario(async |daemon| {
        let token = daemon.token("*");
        daemon.run(&["cert", "127.0.0.1", "--out", daemon.home.to_str().unwrap()]);
        let (cert, key) = (daemon.home.join("cert.pem"), daemon.home.join("key.pem"));
        daemon.env.extend([
            ("RPCD_TLS_CERT", cert.clone()),
            ("RPCD_TLS_KEY", key.clone()),
        ]);
        let address = daemon.start_tcp();
        let saved_with_bom = daemon.home.join("ca.pem");
        fs::write(
            &saved_with_bom,
            format!("\u{feff}{}", fs::read_to_string(&cert).unwrap()),
        )
        .unwrap();
        let trusting = at(&address).token(&token).ca(saved_with_bom);
        assert_eq!(ping(trusting.clone()).await.unwrap(), "pong");
        let wrong_name = trusting
            .clone()
            .address(address.replace("127.0.0.1", "localhost"));
        for builder in [at(&format!("tls://{address}")), wrong_name] {
            assert!(
                matches!(ping(builder).await, Err(Error::Connect(why)) if why.contains("certificate"))
            );
        }

        daemon.kill();
        daemon.env.push(("RPCD_TLS_CLIENT_CA", cert.clone()));
        daemon.start();
        assert_eq!(
            ping(trusting.clone().identity(cert, key)).await.unwrap(),
            "pong"
        );
        assert!(matches!(ping(trusting).await, Err(Error::Connect(_))));
    });
}

#[test]
fn failures_and_protocol_errors_differ() {
    scenario(async |daemon| {
        daemon.start();
        let client = daemon.client();
        let read = client
            .call::<Value>("workspace/read", json!({"path": "absent.md"}))
            .await;
        assert!(
            matches!(read, Err(Error::Failure(f)) if f.code == "NOT_FOUND" && !f.message.contains("NOT_FOUND"))
        );
        refused(
            "METHOD_NOT_FOUND",
            client.call::<()>("system/pong", ()).await,
        );
        let error = refused(
            "INVALID_PARAMS",
            client.call::<()>("system/echo", json!({"text": 1})).await,
        );
        assert_eq!((error.code, &error.data["field"]), (-32602, &json!("text")));
        assert!(matches!(
            client.call::<u8>("system/ping", ()).await,
            Err(Error::Json(_))
        ));
        assert!(client.call::<Value>("rpc.discover", ()).await.unwrap()["openrpc"].is_string());
    });
}

#[test]
fn concurrent_calls_pass_a_slow_one() {
    scenario(async |daemon| {
        let client = daemon.serve([Hang::default().method("hang")]).await;
        let slow = tokio::spawn(client.call::<()>("t/hang", ()).into_future());
        let echo = |n: u32| {
            client
                .call::<Value>("system/echo", [n.to_string()])
                .into_future()
        };
        let calls: Vec<_> = (0..1000).map(|n| tokio::spawn(echo(n))).collect();
        for (n, call) in calls.into_iter().enumerate() {
            assert_eq!(call.await.unwrap().unwrap()["text"], n.to_string());
        }
        assert!(!slow.is_finished());
    });
}

#[test]
fn dropping_and_timeouts_reach_the_handler() {
    scenario(async |daemon| {
        let hang = Hang::default();
        let client = daemon.serve([hang.method("hang")]).await;
        tokio::select! {
            result = client.call::<()>("t/hang", ()).into_future() => panic!("{result:?}"),
            () = until(|| hang.started.get() == 1) => {}
        }
        until(|| hang.ended.get() == 1).await;
        let limit = Duration::from_millis(200);
        refused(
            "TIMEOUT",
            client.call::<()>("t/hang", ()).timeout(limit).await,
        );
        until(|| hang.ended.get() == hang.started.get()).await;
    });
}

#[test]
fn times_out_on_a_silent_daemon() {
    scenario(async |daemon| {
        let path = daemon.home.join("silent");
        let _listener = UnixListener::bind(&path).unwrap();
        let builder = at(path.to_str().unwrap()).timeout(Duration::from_millis(100));
        refused("TIMEOUT", ping(builder.clone()).await);
        refused("TIMEOUT", ping(builder.token("x")).await);
    });
}

#[test]
fn carries_a_message_of_16_mib() {
    scenario(async |daemon| {
        daemon.start();
        let client = daemon.client();
        let params = json!({"text": "é".repeat((8 << 20) - 50)});
        assert!(client.call::<Value>("system/echo", &params).await.unwrap() == params);
        refused(
            "MESSAGE_TOO_LARGE",
            client
                .call::<()>("system/echo", ["é".repeat(8 << 20)])
                .await,
        );
        let pretty =
            serde_json::value::RawValue::from_string("{\n  \"text\": \"a\"\n}".into()).unwrap();
        assert_eq!(
            client.call::<Value>("system/echo", pretty).await.unwrap()["text"],
            "a"
        );
    });
}

#[test]
fn reads_split_characters_and_raw_line_separators() {
    scenario(async |daemon| {
        daemon.start();
        let path = daemon.home.join("dribble");
        let listener = UnixListener::bind(&path).unwrap();
        let dribble = async {
            let mut near = BufReader::new(listener.accept().await.unwrap().0);
            let mut far = BufReader::new(UnixStream::connect(&daemon.socket).await.unwrap());
            let (mut request, mut reply) = (String::new(), String::new());
            near.read_line(&mut request).await.unwrap();
            far.write_all(request.as_bytes()).await.unwrap();
            far.read_line(&mut reply).await.unwrap();
            for byte in format!("{}\n", reply.parse::<Value>().unwrap()).bytes() {
                near.write_u8(byte).await.unwrap();
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        let params = json!({"text": "é\u{2028}😀\u{2029}\u{85}\n"});
        let client = at(path.to_str().unwrap()).build().unwrap();
        let (echo, ()) = tokio::join!(client.call::<Value>("system/echo", &params), dribble);
        assert_eq!(echo.unwrap(), params);
    });
}
