//! Puts CLATs in the kernel, and takes them out.

use anyhow::{Context, Result};
use nat64_common::clat::Instance;
use zerocopy::transmute;

use super::routing;
use super::setup::Setup;
use crate::kernel::attach::{self, Own};
use crate::kernel::traffic_control::{Attached, Qdiscs};
use crate::kernel::{Instances, Inventory, Netlink, Program, Programs};
use crate::text::printable;

const ETHERNET_HEADER: u16 = 14;
/// The egress hook is the one that can be missing. An attempt that fails there has changed nothing,
/// so the kernel announces nothing that would prompt the next attempt at once.
const ON_THE_LINK: [Program; 2] = [Program::ClatOut, Program::ClatIn];

/// The loaded programs.
pub struct Installer {
    pub netlink: Netlink,
    pub programs: Programs,
    pub instances: Instances,
    pub own: Own,
    /// The interfaces on which the programs may be. `None` until all have been looked at.
    pub attached: Option<Vec<u32>>,
}

fn instance(setup: &Setup) -> (u32, Instance) {
    let instance = Instance {
        ipv6: setup.ipv6.into(),
        router: setup.router.map(Into::into).unwrap_or_default(),
        prefix: setup.prefix,
        ipv4: setup.ipv4.into(),
        mac: transmute!(setup.mac.unwrap_or_default()),
        header_length: if setup.mac.is_some() { ETHERNET_HEADER } else { 0 },
        is_shared: setup.is_shared.into(),
        has_native_ipv4: setup.has_native_ipv4.into(),
    };
    (setup.index, instance)
}

impl Installer {
    /// Makes `setups` the only CLATs, and gives those that it could not make, each with the cause.
    /// An IPv4 route exists only while the programs are there to translate what takes it.
    pub async fn install(
        &mut self,
        setups: &[Setup],
        inventory: &Inventory,
    ) -> Result<Vec<(u32, String)>> {
        let (qdiscs, mut failures, mut ready) = (Qdiscs::list()?, Vec::new(), Vec::new());
        let has_left =
            self.attached.iter().flatten().any(|&index| setups.iter().all(|it| it.index != index));
        if has_left {
            let is_attached =
                |it: &&Setup| self.attached.iter().flatten().any(|&index| index == it.index);
            // A failure shows again below.
            drop(routing::replace(&Vec::from_iter(setups.iter().filter(is_attached).cloned())));
        }
        let instances = Vec::from_iter(setups.iter().map(instance));
        self.instances.replace(&instances).context("cannot write the kernel's table")?;
        for setup in setups {
            self.attached.iter_mut().for_each(|attached| attached.push(setup.index));
            match self
                .attach(
                    setup.index,
                    &ON_THE_LINK,
                    &qdiscs.get(&setup.index).cloned().unwrap_or_default(),
                )
                .await
            {
                Ok(()) => ready.push(setup.clone()),
                Err(error) => failures
                    .push((setup.index, format!("its TC programs cannot be attached: {error:#}"))),
            }
        }
        let routed = routing::replace(&ready).context("cannot set the IPv4 addresses and routes");
        let kept = Vec::from_iter(ready.iter().map(|it| it.index));
        let is_surplus = |index| {
            !kept.contains(&index) && self.attached.as_ref().is_none_or(|it| it.contains(&index))
        };
        detach(&self.netlink, inventory, &self.own, is_surplus).await?;
        self.attached = Some(kept);
        routed.map(|_| failures)
    }

    /// Attaches each of `programs` ahead of what is there, in place of the last daemon's.
    pub async fn attach(&self, index: u32, programs: &[Program], qdiscs: &Qdiscs) -> Result<()> {
        let mut qdiscs = qdiscs.clone();
        for &program in programs {
            let (id, present) =
                (self.programs.id(program), Attached::list(index, program.hook(), &qdiscs)?);
            // It does not insist on the first place later, which a gateway on this host would want too.
            let ours =
                Vec::from_iter(present.iter().filter(|it| self.own.has(it)).map(Attached::program));
            if ours != [id] {
                let loaded = (program, id.unwrap_or_default(), self.programs.descriptor(program)?);
                attach::take_first_place(&self.netlink, index, loaded, &present, &self.own).await?;
                qdiscs = Qdiscs::list()?.remove(&index).unwrap_or_default();
            }
        }
        Ok(())
    }
}

/// Removes every CLAT, and names what there was.
pub async fn remove_all(netlink: &Netlink, own: &Own) -> Result<Vec<String>> {
    let had_routes =
        routing::replace(&[]).context("cannot remove the CLAT's addresses and routes")?;
    let mut removed =
        Vec::from_iter(had_routes.then(|| "the CLAT's addresses, routes and rules".into()));
    removed.extend(detach(netlink, &netlink.inventory().await?, own, |_| true).await?);
    Ok(removed)
}

async fn detach(
    netlink: &Netlink,
    inventory: &Inventory,
    own: &Own,
    is_surplus: impl Fn(u32) -> bool,
) -> Result<Vec<String>> {
    let (qdiscs, mut removed) = (Qdiscs::list()?, Vec::new());
    for device in
        inventory.devices.iter().filter(|it| it.name != super::TUN && is_surplus(it.index))
    {
        let (qdiscs, name) =
            (qdiscs.get(&device.index).cloned().unwrap_or_default(), printable(&device.name));
        let mut had_any = false;
        for program in ON_THE_LINK {
            let present = Attached::list(device.index, program.hook(), &qdiscs)?;
            let left = attach::leave(netlink, device.index, program, &present, own).await;
            had_any |=
                left.with_context(|| format!("cannot take the CLAT's programs off {name}"))?;
        }
        removed.extend(had_any.then(|| format!("the CLAT's programs on {name}")));
    }
    Ok(removed)
}
