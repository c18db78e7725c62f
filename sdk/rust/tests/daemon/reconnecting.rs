use std::fs;
use std::time::{Duration, Instant};

use rpcd::{Builder, Client, Error, Kind, Namespace, Value, json};
use tokio::task::JoinSet;

use crate::support::{Counter, Hang, at, ping, refused, scenario, until};

fn counting_reconnects(builder: Builder) -> (Client, Counter) {
    let back = Counter::default();
    let counter = back.clone();
    let client = builder.on_reconnect(move || counter.add()).build().unwrap();
    (client, back)
}

#[test]
fn the_daemons_death_fails_every_call_and_none_is_repeated() {
    scenario(async |daemon| {
        daemon.start();
        let (hang, (lose, losses)) = (Hang::default(), std::sync::mpsc::channel());
        let builder = daemon
            .builder()
            .on_disconnect(move |why| lose.send(why.to_owned()).unwrap());
        let (client, back) = counting_reconnects(builder);
        let namespace = Namespace::new("t")
            .method(hang.method("hang"))
            .method(hang.method("deaf").kind(Kind::BidiStream));
        client.provide(namespace).await.unwrap();

        let mut waits: JoinSet<_> = (0..20)
            .map(|_| client.call::<()>("t/hang", ()).into_future())
            .collect();
        let mut stream = client.stream::<()>("t/deaf", ()).await.unwrap();
        let sender = stream.sender();
        waits.spawn(async move { stream.next().await.unwrap() });
        waits.spawn(async move {
            loop {
                sender.send(0).await?;
            }
        });
        until(|| hang.started.get() == 21).await;
        daemon.kill();
        for result in waits.join_all().await {
            assert!(
                matches!(result, Err(Error::ConnectionLost(_))),
                "{result:?}"
            );
        }
        until(|| hang.ended.get() == 21).await;
        assert!(matches!(
            client.call::<()>("t/hang", ()).await,
            Err(Error::Connect(_))
        ));
        daemon.start();
        until(|| back.get() == 1).await;
        client.call::<String>("system/ping", ()).await.unwrap();
        assert_eq!(hang.started.get(), 21);
        assert_eq!(losses.try_iter().count(), 1);
    });
}

#[test]
fn restoring_waits_out_a_rate_limit() {
    scenario(async |daemon| {
        let token = daemon.token("*");
        let (client, back) = counting_reconnects(at(&daemon.start_tcp()).token(token));
        let mut feeds = Vec::new();
        for _ in 0..8 {
            feeds.push(client.subscribe::<u8>("x").await.unwrap());
        }
        daemon.kill();
        daemon.env.extend([
            ("RPCD_LIMITS_RATE", "20".into()),
            ("RPCD_LIMITS_BURST", "2".into()),
        ]);
        daemon.start();
        until(|| back.get() == 1).await;
        daemon.client().publish("x", 1).await.unwrap();
        for mut feed in feeds {
            assert_eq!(feed.next().await.unwrap().unwrap().payload, 1);
        }
    });
}

#[test]
fn login_name_subscriptions_and_namespaces_come_back() {
    scenario(async |daemon| {
        let token = daemon.token("*");
        let (client, back) = counting_reconnects(at(&daemon.start_tcp()).token(token).name("me"));
        client
            .provide(Namespace::new("t").method(Hang::default().method("hang")))
            .await
            .unwrap();
        let mut events = client.subscribe::<Value>("x").await.unwrap();
        for round in 1..=2 {
            daemon.kill();
            daemon.start();
            until(|| back.get() == round).await;
            let other = daemon.client();
            let peers: Vec<Value> = other.call("peer/list", ()).await.unwrap();
            assert!(
                peers.contains(&json!({"name": "me", "namespaces": ["t"]})),
                "{peers:?}"
            );
            for gap in [true, false] {
                other.publish("x", ()).await.unwrap();
                assert_eq!(events.next().await.unwrap().unwrap().gap, gap);
            }
        }
    });
}

#[test]
fn a_revoked_token_ends_the_retrying() {
    scenario(async |daemon| {
        let token = daemon.token("*");
        let client = at(&daemon.start_tcp()).token(token).build().unwrap();
        let mut events = client.subscribe::<Value>("x").await.unwrap();
        daemon.run(&["token", "revoke", "ci"]);
        refused("UNAUTHENTICATED", events.next().await.unwrap());
        refused("UNAUTHENTICATED", client.wait().await);
    });
}

#[test]
fn a_refused_namespace_is_offered_again_after_the_next_loss() {
    scenario(async |daemon| {
        let token = daemon.token("*");
        let (client, back) = counting_reconnects(at(&daemon.start_tcp()).token(token));
        let namespace = Namespace::new("t").method(Hang::default().method("hang"));
        client.provide(namespace).await.unwrap();
        let store = daemon.home.join("data/rpcd/tokens.json");
        let original = fs::read_to_string(&store).unwrap();
        let mut restart = async |round, scope: &str| {
            daemon.kill();
            fs::write(&store, original.replace("\"*\"", &format!("\"{scope}\""))).unwrap();
            daemon.start();
            until(|| back.get() == round).await;
        };
        restart(1, "system/*").await;
        refused("PERMISSION_DENIED", client.wait().await);
        restart(2, "*").await;
        let listing = client.call::<Vec<Value>>("system/methods", json!({"namespace": "t"}));
        assert_eq!(listing.await.unwrap().len(), 1);
        client.close().await;
        assert_eq!(client.wait().await, Ok(()));
    });
}

#[test]
fn closing_ends_the_retrying() {
    scenario(async |daemon| {
        daemon.start();
        let client = daemon.builder().name("me").build().unwrap();
        let mut events = client.subscribe::<Value>("x").await.unwrap();
        daemon.kill();
        client.close().await;
        assert_eq!(events.next().await, None);
        assert_eq!(client.wait().await, Ok(()));
        assert!(
            matches!(client.connect().await, Err(Error::Connect(why)) if why.contains("closed"))
        );
        until(|| {
            tokio::runtime::Handle::current()
                .metrics()
                .num_alive_tasks()
                == 0
        })
        .await;
    });
}

#[test]
fn calls_that_find_no_daemon_back_off() {
    scenario(async |daemon| {
        let (client, began) = (daemon.client(), Instant::now());
        for _ in 0..6 {
            assert!(matches!(client.connect().await, Err(Error::Connect(_))));
        }
        assert!(began.elapsed().as_millis() > 350); // five pauses, with the most jitter
    });
}

#[test]
fn wait_outlasts_a_missing_daemon_but_not_a_timeout_or_a_close() {
    scenario(async |daemon| {
        let [client, closed] = [(); 2].map(|()| daemon.builder().wait(true).build().unwrap());
        let [patient, doomed] = [&client, &closed]
            .map(|client| tokio::spawn(client.call::<String>("system/ping", ()).into_future()));
        let hasty = client.call::<String>("system/ping", ());
        let error = refused("TIMEOUT", hasty.timeout(Duration::from_millis(500)).await);
        assert!(error.message.contains("no daemon listens"), "{error}");
        closed.close().await;
        assert!(matches!(doomed.await.unwrap(), Err(Error::Connect(_))));
        let address = daemon.start_tcp();
        assert_eq!(patient.await.unwrap().unwrap(), "pong");
        refused(
            "UNAUTHENTICATED",
            ping(at(&address).token("x").wait(true)).await,
        );
    });
}

#[test]
fn a_withdrawn_namespace_is_not_restored() {
    scenario(async |daemon| {
        daemon.start();
        let (client, back) = counting_reconnects(daemon.builder());
        let namespace = Namespace::new("t").method(Hang::default().method("hang"));
        client.provide(namespace).await.unwrap();
        client.provide(Namespace::new("t")).await.unwrap();
        daemon.kill();
        daemon.start();
        tokio::time::sleep(Duration::from_millis(500)).await;
        assert_eq!(back.get(), 0);
    });
}
