use std::sync::{Arc, Mutex};

use rpcd::{Call, Error, Failure, Method, Namespace, Progress, Value, json};
use serde::Deserialize;

use crate::support::{Hang, refused, scenario, until};

#[derive(Deserialize)]
struct Terms {
    a: u8,
    b: u8,
}

async fn add(Terms { a, b }: Terms, _: Call) -> rpcd::Result<u8> {
    Ok(a.checked_add(b).expect("secret"))
}

#[test]
fn a_method_is_listed_validated_and_a_tool() {
    scenario(async |daemon| {
        let schema = json!({"type": "object", "properties": {"a": {"maximum": 9}, "b": {}}});
        let client = daemon
            .serve([Method::new("add", add)
                .description("Add.")
                .params(schema)
                .tool()])
            .await;
        let listed: Value = client
            .call("system/methods", json!({"namespace": "t"}))
            .await
            .unwrap();
        assert_eq!(
            (&listed[0]["name"], &listed[0]["description"]),
            (&json!("t/add"), &json!("Add."))
        );
        assert_eq!(client.call("t/add", json!({"a": 1, "b": 2})).await, Ok(3));
        for params in [
            json!({"a": 10, "b": 1}),
            json!({"a": 1, "b": -1}),
            json!({}),
        ] {
            refused("INVALID_PARAMS", client.call::<u8>("t/add", params).await);
        }
        assert_eq!(
            client
                .call(
                    "tools/call",
                    json!({"name": "t_add", "arguments": {"a": 2, "b": 3}})
                )
                .await,
            Ok(5)
        );
        assert!(
            client
                .provide(Namespace::new("system"))
                .await
                .unwrap_err()
                .to_string()
                .contains("system")
        );
    });
}

#[test]
fn whatever_a_handler_does_its_call_is_answered() {
    scenario(async |daemon| {
        let fail = Method::new("fail", |p: Value, _| async move {
            Err::<(), _>(Error::failure(
                p["code"].as_str().unwrap(),
                p["message"].as_str().unwrap(),
            ))
        });
        let huge = Method::new("huge", |(): (), _| async { Ok("x".repeat(16 << 20)) });
        let client = daemon.serve([fail, huge, Method::new("add", add)]).await;
        for (code, message, seen) in [
            ("GONE", "a\nb", "GONE"),
            ("", "no", ""),
            ("", "EOF: x", "UNKNOWN"),
        ] {
            let result = client
                .call::<()>("t/fail", json!({"code": code, "message": message}))
                .await;
            assert_eq!(
                result,
                Err(Error::Failure(Failure {
                    code: seen.into(),
                    message: message.into()
                }))
            );
        }
        let panic = refused(
            "INTERNAL",
            client
                .call::<u8>("t/add", json!({"a": 200, "b": 200}))
                .await,
        );
        assert!(!panic.message.contains("secret"));
        refused("RESPONSE_TOO_LARGE", client.call::<()>("t/huge", ()).await);
    });
}

#[test]
fn a_handler_knows_its_caller_reports_progress_and_calls_back() {
    scenario(async |daemon| {
        daemon.start();
        let half = || Progress {
            done: 1.0,
            total: Some(2.0),
            message: "half".into(),
        };
        let (client, (report, reports)) = (daemon.client(), std::sync::mpsc::channel());
        let inner = client.clone();
        let relay = Method::new("relay", move |p: Value, call| {
            call.progress(half());
            let request = inner.call::<String>(p["method"].as_str().unwrap(), ());
            async move { Ok(format!("{} {}", call.caller(), request.await?)) }
        });
        client
            .provide(Namespace::new("t").method(relay))
            .await
            .unwrap();
        let request = client.call::<String>("t/relay", json!({"method": "system/ping"}));
        assert_eq!(
            request
                .on_progress(move |p| report.send(p).unwrap())
                .await
                .unwrap(),
            "owner pong"
        );
        assert_eq!(reports.try_iter().collect::<Vec<_>>(), [half()]);
        // The relay exists and ran, so its caller must not be told that there is no such method.
        let nested = client
            .call::<String>("t/relay", json!({"method": "no/such"}))
            .await;
        assert!(matches!(nested, Err(Error::Failure(_))));
    });
}

#[test]
fn notifications_run_in_order_and_survive_closing() {
    scenario(async |daemon| {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let record = Arc::clone(&seen);
        let note = Method::new("note", move |terms: Terms, _| {
            record.lock().unwrap().push(terms.a);
            async { Ok(()) }
        });
        let _provider = daemon.serve([note]).await;
        let client = daemon.client();
        for n in 0..200 {
            client
                .notify("t/note", json!({"a": n, "b": 0}))
                .await
                .unwrap();
        }
        client.close().await;
        until(|| seen.lock().unwrap().len() == 200).await;
        assert_eq!(*seen.lock().unwrap(), Vec::from_iter(0..200));
    });
}

#[test]
fn a_named_peer_answers_privately() {
    scenario(async |daemon| {
        daemon.start();
        let (editor, client) = (
            daemon.builder().name("editor").build().unwrap(),
            daemon.client(),
        );
        editor.answer(Namespace::new("ui").method(Method::new("add", add)));
        editor.connect().await.unwrap();
        let call = json!({"peer": "editor", "method": "ui/add", "params": {"a": 1, "b": 2}});
        assert_eq!(client.call("peer/call", call).await, Ok(3));
        refused("METHOD_NOT_FOUND", client.call::<u8>("ui/add", ()).await);
    });
}

#[test]
fn dropping_a_provider_fails_its_calls() {
    scenario(async |daemon| {
        let hang = Hang::default();
        let provider = daemon.serve([hang.method("hang")]).await;
        let call = tokio::spawn(daemon.client().call::<()>("t/hang", ()).into_future());
        until(|| hang.started.get() == 1).await;
        drop(provider);
        refused("UNAVAILABLE", call.await.unwrap());
        until(|| hang.ended.get() == 1).await;
    });
}

#[test]
fn a_notification_that_fails_or_is_dropped_is_reported() {
    scenario(async |daemon| {
        daemon.start();
        let (report, mut reports) = tokio::sync::mpsc::unbounded_channel();
        let provider = daemon
            .builder()
            .on_handler_error(move |error, method| {
                drop(report.send((method.to_owned(), error.clone())))
            })
            .build()
            .unwrap();
        let namespace = Namespace::new("t").method(Hang::default().method("hang"));
        provider.provide(namespace).await.unwrap();
        let client = daemon.client();
        client.notify("t/hang", json!({"stray": 1})).await.unwrap();
        let (method, error) = reports.recv().await.unwrap();
        assert_eq!(method, "t/hang");
        refused::<()>("INVALID_PARAMS", Err(error));
        for _ in 0..16384 + 2 {
            client.notify("t/hang", ()).await.unwrap();
        }
        refused::<()>("BUSY", Err(reports.recv().await.unwrap().1));
    });
}
