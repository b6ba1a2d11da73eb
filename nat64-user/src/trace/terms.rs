//! A filter as people write it.

use std::net::Ipv6Addr;

use ipnet::IpNet;
use nat64_common::policy::Net6;
use nat64_common::trace::{Filter, mapped};
use nat64_common::wire::{Addr6, Protocol};
use serde::{Deserialize, Serialize};
use zerocopy::FromZeros;

use crate::config::Value;

const SYNTAX: &str = "a filter has an address or network, `port N`, `tcp`, `udp`, `icmp` or \
                      `dropped`, and all of them must match";

/// The words of a filter.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Terms(pub Vec<String>);

impl Terms {
    /// The filter that they stand for, or what is wrong with them.
    pub fn filter(&self) -> Result<Filter, String> {
        let mut filter = Filter::new_zeroed();
        let mut words = self.0.iter().flat_map(|term| term.split_whitespace());
        while let Some(word) = words.next() {
            let mut operand = || words.next().ok_or(format!("`{word}` needs a value after it"));
            let (has_room, most) = match word.to_ascii_lowercase().as_str() {
                "and" => continue,
                "dropped" | "drops" => {
                    filter.want_dropped();
                    continue;
                }
                "port" => {
                    let text = operand()?;
                    let port = text.parse().map_err(|_| format!("{text:?} is no port number"))?;
                    (filter.want_port(port), "two ports")
                }
                "host" | "net" => {
                    let network = network(IpNet::from_text(operand()?)?);
                    (filter.want_network(network), "two addresses")
                }
                "icmp6" => (filter.want_protocol(Protocol::Icmp), "one protocol"),
                _ => match (Protocol::read(word), IpNet::read(word)) {
                    (Ok(protocol), _) => (filter.want_protocol(protocol), "one protocol"),
                    (_, Ok(address)) => (filter.want_network(network(address)), "two addresses"),
                    (_, Err(why)) => {
                        return Err(why.unwrap_or(format!("{word:?} is unknown; {SYNTAX}")));
                    }
                },
            };
            if !has_room {
                return Err(format!("a filter can have only {most}; leave the others out"));
            }
        }
        Ok(filter)
    }
}

fn network(network: IpNet) -> Net6 {
    let (address, length): (Ipv6Addr, u8) = match network {
        IpNet::V6(network) => (network.addr(), network.prefix_len()),
        IpNet::V4(network) => (mapped(network.addr().into()).into(), 96 + network.prefix_len()),
    };
    Net6 { network: address.into(), mask: Addr6::mask(length) }
}
