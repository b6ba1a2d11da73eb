//! The connection to a NATS server.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use async_nats::{Client, ConnectOptions, Event};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::sync::mpsc;
use tracing::{info, warn};

use super::member::Outgoing;
use super::status::Shared;
use crate::config::{Broker, Cluster, MemberName};
use crate::dns::Authorities;
use crate::text::printable;

/// The subject of what is for all members.
const ALL: &str = "nat64.all";
/// How many messages of each subject may wait to be read. More are dropped, which shows as a gap.
const BACKLOG: usize = 512;
/// How many messages the library may hold back from a server that is slow.
const UNSENT: usize = 16;
const RECONNECT: Duration = Duration::from_millis(500);
/// A server that leaves three pings unanswered is given up.
const PING_INTERVAL: Duration = Duration::from_secs(2);
const MAX_TOKEN: u64 = 4096;

/// All that it takes to be let in by the brokers. It has no `Debug`, for the token's sake.
#[derive(Clone, PartialEq)]
pub struct Access {
    brokers: Vec<Broker>,
    token: Option<String>,
    ca_file: Option<PathBuf>,
    /// The library reads them for itself. These let a reload tell that they have changed.
    authorities: Option<Authorities>,
}

impl Access {
    /// Reads the files that `cluster` names.
    pub fn load(cluster: &Cluster) -> Result<Self> {
        let load_token = |path: &Path| {
            let name = printable(&path.to_string_lossy());
            read_token(path).with_context(|| format!("cannot use {name}, the cluster.token_file"))
        };
        let authorities = cluster.nats.iter().any(Broker::has_tls).then(|| {
            Authorities::load(cluster.ca_file.as_deref())
                .map_err(|why| anyhow!("{}; see cluster.ca_file", printable(&why)))
        });
        Ok(Self {
            brokers: cluster.nats.clone(),
            token: cluster.token_file.as_deref().map(load_token).transpose()?,
            ca_file: cluster.ca_file.clone(),
            authorities: authorities.transpose()?,
        })
    }

    async fn connect(&self, name: &MemberName, shared: &Arc<Shared>) -> Result<Client> {
        let shared = shared.clone();
        let mut options = ConnectOptions::new()
            .name(format!("nat64 {name}"))
            .no_echo()
            .ignore_discovered_servers()
            .retain_servers_order()
            .subscription_capacity(BACKLOG)
            .client_capacity(UNSENT)
            .ping_interval(PING_INTERVAL)
            .reconnect_delay_callback(
                |attempt| if attempt > 1 { RECONNECT } else { Duration::ZERO },
            )
            .event_callback(move |event| {
                match event {
                    Event::Connected => report(&shared, None),
                    Event::Disconnected => report(&shared, Some("the connection is lost".into())),
                    Event::ClientError(error) if !shared.is_connected() => {
                        report(&shared, Some(error.to_string()))
                    }
                    _ => {}
                }
                async {}
            });
        if let Some(token) = &self.token {
            options = options.token(token.clone());
        }
        // Given a TLS configuration in place of a file, the library would read all of the system's
        // certificates during each handshake, which on a slow machine outlasts the server's time limit.
        if let Some(file) = &self.ca_file {
            options = options.add_root_certificates(file.clone());
        }
        Ok(options.connect(Vec::from_iter(self.brokers.iter().map(|it| it.0.clone()))).await?)
    }
}

fn read_token(path: &Path) -> Result<String> {
    let mut text = String::new();
    File::open(path)?.take(MAX_TOKEN + 1).read_to_string(&mut text)?;
    let token = text.trim_start_matches('\u{feff}').trim();
    ensure!(
        !token.is_empty() && text.len() as u64 <= MAX_TOKEN && !token.contains(char::is_control),
        "it must have the token alone, on one line"
    );
    Ok(token.into())
}

/// Notes why no broker is reached, or that one is. Only the change from one to the other is logged.
fn report(shared: &Shared, error: Option<String>) {
    let error = error.as_deref().map(printable);
    shared.update(|status| {
        match &error {
            None if !status.connected => info!("connected to NATS"),
            Some(why) if status.broker_error.is_none() => {
                warn!("no sessions are copied, as NATS is not reached: {why}")
            }
            _ => {}
        }
        (status.connected, status.broker_error) = (error.is_none(), error);
    });
}

fn subject(to: Option<&MemberName>) -> String {
    to.map_or(ALL.into(), |name| format!("nat64.to.{name}"))
}

/// Passes messages between the channels and a broker, until `outbox` is closed and empty.
pub async fn run(
    access: Access,
    name: MemberName,
    shared: Arc<Shared>,
    mut outbox: mpsc::Receiver<Outgoing>,
    inbox: mpsc::Sender<Bytes>,
) {
    while !outbox.is_closed() {
        let outcome = async {
            let client = access.connect(&name, &shared).await?;
            tokio::select! {
                // Subscribing comes first, so that no answer is missed.
                biased;
                outcome = receive(&client, &name, &inbox) => outcome,
                outcome = send(&client, &mut outbox) => outcome,
            }
        };
        if let Err(error) = outcome.await {
            report(&shared, Some(error.to_string()));
            tokio::time::sleep(RECONNECT).await;
        }
    }
}

async fn receive(client: &Client, name: &MemberName, inbox: &mpsc::Sender<Bytes>) -> Result<()> {
    let mut own = client.subscribe(subject(Some(name))).await?;
    let mut all = client.subscribe(ALL).await?;
    loop {
        let message = tokio::select! {
            // News must not overtake an older chunk, which would bring back what has ended.
            biased;
            message = own.next() => message,
            message = all.next() => message,
        };
        // Once the member has stopped, only its last news matter.
        let _ = inbox.send(message.context("the server has closed the connection")?.payload).await;
    }
}

async fn send(client: &Client, outbox: &mut mpsc::Receiver<Outgoing>) -> Result<()> {
    while let Some(Outgoing { to, bytes }) = outbox.recv().await {
        client.publish(subject(to.as_ref()), bytes.into()).await?;
    }
    Ok(client.flush().await?)
}
