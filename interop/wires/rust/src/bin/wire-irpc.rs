//! Calls the test daemon with the irpc crate: `wire-irpc ADDR CERT.pem [TOKEN]`.

use std::{collections::BTreeMap, env, error::Error, net::SocketAddr, sync::Arc, time::Duration};

use irpc::{
    Client,
    channel::{mpsc, none::NoSender, oneshot},
    rpc::noq::{self, crypto::rustls::QuicClientConfig},
    rpc_requests,
    util::make_client_endpoint,
};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde::{Deserialize, Serialize};

type Outcome = Result<(), Box<dyn Error>>;

/// The first four variants are those of the crate's `compute` example, unchanged.
#[rpc_requests(message = Message)]
#[derive(Debug, Serialize, Deserialize)]
enum Protocol {
    #[rpc(tx = oneshot::Sender<u128>)]
    #[wrap(Sqr)]
    Sqr { num: u64 },
    #[rpc(rx = mpsc::Receiver<i64>, tx = oneshot::Sender<i64>)]
    #[wrap(Sum)]
    Sum,
    #[rpc(tx = mpsc::Sender<u64>)]
    #[wrap(Fibonacci)]
    Fibonacci { max: u64 },
    #[rpc(rx = mpsc::Receiver<u64>, tx = mpsc::Sender<u64>)]
    #[wrap(Multiply)]
    Multiply { initial: u64 },
    #[rpc(tx = oneshot::Sender<Result<i64, String>>)]
    #[wrap(Div)]
    Div { a: i64, b: i64 },
    #[rpc(tx = mpsc::Sender<Result<i64, String>>)]
    #[wrap(Count)]
    Count { to: i64, fail: bool },
    #[rpc(tx = NoSender)]
    #[wrap(Note)]
    Note { text: String },
    #[rpc(tx = oneshot::Sender<Result<Vec<String>, String>>)]
    #[wrap(Notes)]
    Notes,
    #[rpc(tx = oneshot::Sender<Result<Record, String>>)]
    Mirror(Record),
    #[rpc(tx = oneshot::Sender<Result<(String, Vec<String>), String>>)]
    #[wrap(Login)]
    Login { token: String },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Record {
    small: i8,
    wide: u64,
    ratio: f32,
    bytes: Vec<u8>,
    pair: [u16; 2],
    missing: Option<String>,
    present: Option<i32>,
    table: BTreeMap<String, Vec<bool>>,
    wait: Duration,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome {
    let args: Vec<String> = env::args().collect();
    let addr: SocketAddr = args[1].parse()?;
    let cert = CertificateDer::from_pem_file(&args[2])?;
    let endpoint = make_client_endpoint("127.0.0.1:0".parse()?, &[&cert])?;
    let client = Client::<Protocol>::noq(endpoint.clone(), addr);

    if let Some(token) = args.get(3).cloned() {
        let refused = client.rpc(Div { a: 1, b: 1 }).await?.unwrap_err();
        assert!(refused.starts_with("UNAUTHENTICATED: "), "{refused}");
        assert_eq!(client.rpc(Login { token }).await??.0, "rust");
    }
    compute(&client).await?;
    results(&client).await?;
    assert_eq!(resume(endpoint, addr, cert).await?, args.len() == 3);
    Ok(())
}

async fn compute(client: &Client<Protocol>) -> Outcome {
    assert_eq!(client.rpc(Sqr { num: 12 }).await?, 144);

    let (terms, sum) = client.client_streaming(Sum, 4).await?;
    for term in -10..=1000 {
        terms.send(term).await?;
    }
    drop(terms);
    assert_eq!(sum.await?, 500_445);

    let mut numbers = client.server_streaming(Fibonacci { max: 5 }, 4).await?;
    for want in [0, 1, 1, 2, 3, 5] {
        assert_eq!(numbers.recv().await?, Some(want));
    }
    assert_eq!(numbers.recv().await?, None);

    let (factors, mut products) = client.bidi_streaming(Multiply { initial: 3 }, 4, 4).await?;
    for factor in 1..=3 {
        factors.send(factor).await?;
        assert_eq!(products.recv().await?, Some(3 * factor));
    }
    drop(factors);
    assert_eq!(products.recv().await?, None);
    Ok(())
}

async fn results(client: &Client<Protocol>) -> Outcome {
    assert_eq!(client.rpc(Div { a: -6, b: 2 }).await?, Ok(-3));
    let failure = client.rpc(Div { a: 1, b: 0 }).await?;
    assert_eq!(failure.unwrap_err(), "DIVISION_BY_ZERO: b is 0");

    let count = Count { to: 1, fail: true };
    let mut items = client.server_streaming(count, 4).await?;
    assert_eq!(items.recv().await?, Some(Ok(1)));
    assert_eq!(items.recv().await?, Some(Err("BROKEN: as asked".into())));
    assert_eq!(items.recv().await?, None);

    client.notify(Note { text: "hi".into() }).await?;
    while client.rpc(Notes).await?? != ["hi"] {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }

    let record = Record {
        small: -128,
        wide: u64::MAX,
        ratio: 0.1,
        bytes: (0..=255).cycle().take(1 << 20).collect(),
        pair: [1, 65535],
        missing: None,
        present: Some(0),
        table: BTreeMap::from([("é".into(), vec![true, false]), ("".into(), vec![])]),
        wait: Duration::from_millis(1500),
    };
    assert!(client.rpc(record.clone()).await?? == record);
    Ok(())
}

/// Connects twice, and reports whether the second time a call went in 0-RTT.
async fn resume(
    endpoint: noq::Endpoint,
    addr: SocketAddr,
    cert: CertificateDer<'static>,
) -> Result<bool, Box<dyn Error>> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(cert)?;
    #[expect(deprecated, reason = "ring is the provider that irpc builds")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut tls = rustls::ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_root_certificates(roots)
        .with_no_client_auth();
    tls.enable_early_data = true;
    let config = noq::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
    endpoint.set_default_client_config(config);

    // The ticket arrives no later than the reply to a first call.
    let first = Client::<Protocol>::noq(endpoint.clone(), addr);
    let _ = first.rpc(Notes).await?;

    let Ok((early, accepted)) = endpoint.connect(addr, "localhost")?.into_0rtt() else {
        return Ok(false);
    };
    let second = Client::<Protocol>::boxed(early);
    assert_eq!(second.rpc(Sqr { num: 3 }).await?, 9);
    Ok(accepted.await)
}
