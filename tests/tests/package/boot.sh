#!/bin/sh
# Starts systemd as the first process of new namespaces. It sees the machine's files under a layer
# of RAM, none of its units or devices, and not the checkout.
# Arguments: an empty folder, the folder of the packages, and the checkout.
set -eu
mount -t tmpfs ram "$1"
mkdir "$1/upper" "$1/work" "$1/root"
mount -t overlay -o "lowerdir=/,upperdir=$1/upper,workdir=$1/work" root "$1/root"
cd "$1/root"
mkdir -p packages ".$3"
cp "$2"/* packages
mount -t tmpfs hidden ".$3"

mount -t proc proc proc
mount --bind proc/sys/net proc/sys/net
mount --rbind proc/sys proc/sys
mount -o remount,bind,ro proc/sys
mount -t sysfs -o ro sys sys
mount -t cgroup2 cgroup sys/fs/cgroup
for folder in dev run tmp; do mount -t tmpfs -o mode=755 "$folder" "$folder"; done
chmod 1777 tmp
mkdir dev/net
for device in 'null 1 3' 'zero 1 5' 'full 1 7' 'random 1 8' 'urandom 1 9' 'net/tun 10 200'; do
	set -- $device
	mknod -m 666 "dev/$1" c "$2" "$3"
done

rm -rf etc/systemd/system/* lib/systemd/system/*.wants lib/systemd/system-generators etc/nat64
rm -f etc/dpkg/dpkg.cfg.d/*
printf '[Unit]\nWants=basic.target systemd-journald.service\n' >etc/systemd/system/lab.target
ln -s /dev/null etc/systemd/system/systemd-journald-audit.socket

pivot_root . .
umount --lazy .
cd /
exec setpriv --bounding-set -sys_module,-sys_time,-sys_boot,-sys_rawio,-syslog,-audit_control \
	env -i container=lab /lib/systemd/systemd --unit=lab.target
