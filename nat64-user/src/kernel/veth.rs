//! Asks about the other end of a veth, which may be in another network namespace.

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::nsid::{NsidAttribute, NsidMessage};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::{Device, Netlink, ioctl};

/// How often all namespaces are listed again for one that is not found.
const SEARCH_INTERVAL: Duration = Duration::from_secs(30);

/// Where the namespaces of peers can be opened. Holding them open would keep them alive.
#[derive(Default)]
pub struct Peers {
    paths: HashMap<i32, PathBuf>,
    /// When each namespace was last looked for.
    searched: HashMap<i32, Instant>,
}

impl Peers {
    /// Whether the peer of `device` has an XDP program or GRO. If in doubt, it has not.
    pub async fn takes_frames(&mut self, netlink: &Netlink, device: &Device) -> bool {
        let peer = peer_of(netlink, device).await;
        peer.is_some_and(|peer| peer.native_xdp.is_some())
            || self.ask(netlink, device, |peer| ioctl::has_gro(&peer.name).ok()).await == Some(true)
    }

    /// Puts `question` in the namespace of the peer of `device`, if that can be entered.
    pub async fn ask<T: Send>(
        &mut self,
        netlink: &Netlink,
        device: &Device,
        question: impl FnOnce(&Device) -> Option<T> + Send,
    ) -> Option<T> {
        let peer = peer_of(netlink, device).await?;
        let Some(id) = device.parent_namespace else { return question(&peer) };
        let namespace = self.open(netlink, id).await?;
        let ask = || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).ok()?;
            question(&peer)
        };
        std::thread::scope(|scope| scope.spawn(ask).join().ok().flatten())
    }

    async fn open(&mut self, netlink: &Netlink, id: i32) -> Option<File> {
        let known = self.paths.contains_key(&id);
        if !known && self.searched.get(&id).is_none_or(|last| last.elapsed() > SEARCH_INTERVAL) {
            self.searched.retain(|_, last| last.elapsed() <= SEARCH_INTERVAL);
            self.searched.insert(id, Instant::now());
            self.paths.clear();
            for path in namespaces() {
                if let Ok(file) = File::open(&path)
                    && let Some(id) = id_of(netlink, &file).await
                {
                    self.paths.insert(id, path);
                }
            }
        }
        match File::open(self.paths.get(&id)?) {
            Ok(file) if id_of(netlink, &file).await == Some(id) => Some(file),
            _ => self.paths.remove(&id).and(None),
        }
    }
}

async fn peer_of(netlink: &Netlink, device: &Device) -> Option<Device> {
    netlink.device(device.parent?, device.parent_namespace).await.ok().flatten()
}

/// A path to each network namespace that has a name or a process.
fn namespaces() -> Vec<PathBuf> {
    let entries =
        |folder| fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let paths = entries("/proc").map(|process| process.join("ns/net")).chain(entries("/run/netns"));
    let by_inode: HashMap<u64, PathBuf> =
        paths.filter_map(|path| Some((fs::metadata(&path).ok()?.ino(), path))).collect();
    by_inode.into_values().collect()
}

async fn id_of(netlink: &Netlink, namespace: &File) -> Option<i32> {
    let mut request = NsidMessage::default();
    request.attributes.push(NsidAttribute::Fd(namespace.as_raw_fd() as u32));
    let Message::NewNsId(answer) = netlink.get(Message::GetNsId(request)).await.ok()?? else {
        return None;
    };
    answer
        .attributes
        .iter()
        .find_map(|attribute| if let NsidAttribute::Id(id) = attribute { Some(*id) } else { None })
}
