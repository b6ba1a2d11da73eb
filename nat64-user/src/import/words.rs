//! Values that both kinds of file have.

use nat64_common::wire::Ipv6Header;

pub fn truth(word: &str) -> Result<bool, String> {
    match word.to_ascii_lowercase().as_str() {
        "true" | "on" | "yes" | "1" => Ok(true),
        "false" | "off" | "no" | "0" => Ok(false),
        _ => Err(format!("expected true or false, not {word:?}")),
    }
}

pub fn ipv6_mtu(word: &str) -> Result<u16, String> {
    let mtu = word.parse::<u32>().ok().filter(|&mtu| mtu as usize >= Ipv6Header::MINIMUM_MTU);
    let mtu = mtu.ok_or(format!("expected an MTU of 1280 or more, not {word:?}"))?;
    Ok(mtu.try_into().unwrap_or(u16::MAX))
}
