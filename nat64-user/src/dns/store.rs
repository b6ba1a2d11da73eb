//! A map that stays within a size.

use std::borrow::Borrow;
use std::collections::VecDeque;
use std::hash::Hash;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use dashmap::DashMap;

use crate::sync::lock;

/// A concurrent map that makes room by the clock algorithm: the oldest entry goes, unless it has
/// been read since the hand last passed. Names that are asked once thus displace only each other.
pub struct Store<K, V> {
    slots: DashMap<K, Slot<V>>,
    /// Held by whoever adds or removes.
    clock: Mutex<Clock<K>>,
    max_bytes: usize,
}

struct Slot<V> {
    value: V,
    bytes: usize,
    read: AtomicBool,
}

struct Clock<K> {
    keys: VecDeque<K>,
    bytes: usize,
}

impl<K: Eq + Hash + Clone, V> Store<K, V> {
    /// What an entry takes in the table and the clock, which are a third to half full at worst.
    const OVERHEAD: usize = 3 * size_of::<(K, Slot<V>)>() + 2 * size_of::<K>();

    /// An empty store of up to `max_bytes`.
    pub fn new(max_bytes: usize) -> Self {
        let clock = Mutex::new(Clock { keys: VecDeque::new(), bytes: 0 });
        Self { slots: DashMap::new(), clock, max_bytes }
    }

    /// What `read` makes of the value under `key`. It gives `None` for one that is out of date,
    /// and must not use the store.
    pub fn get<Q, T>(&self, key: &Q, read: impl FnOnce(&V) -> Option<T>) -> Option<T>
    where
        K: Borrow<Q>,
        Q: Eq + Hash + ?Sized,
    {
        let slot = self.slots.get(key)?;
        let found = read(&slot.value)?;
        // Most reads need not take the cache line from other cores.
        if !slot.read.load(Ordering::Relaxed) {
            slot.read.store(true, Ordering::Relaxed);
        }
        Some(found)
    }

    /// Adds or replaces an entry that owns `heap_bytes`, and returns how many had to go for it.
    pub fn insert(&self, key: K, value: V, heap_bytes: usize) -> u64 {
        let bytes = heap_bytes + Self::OVERHEAD;
        if bytes > self.max_bytes {
            return 0;
        }
        let mut clock = lock(&self.clock);
        match self.slots.insert(key.clone(), Slot { value, bytes, read: false.into() }) {
            Some(replaced) => clock.bytes -= replaced.bytes,
            None => clock.keys.push_back(key),
        }
        clock.bytes += bytes;

        // Readers may mark entries as fast as the hand clears them, so its mercy has an end.
        let (mut evicted, mut chances) = (0, 256_u32);
        while clock.bytes > self.max_bytes {
            let Some(oldest) = clock.keys.pop_front() else { break };
            let goes =
                |_: &K, slot: &Slot<V>| !slot.read.swap(false, Ordering::Relaxed) || chances == 0;
            match self.slots.remove_if(&oldest, goes) {
                Some((_, slot)) => (clock.bytes, evicted) = (clock.bytes - slot.bytes, evicted + 1),
                None => {
                    clock.keys.push_back(oldest);
                    chances = chances.saturating_sub(1);
                }
            }
        }
        evicted
    }

    /// How many entries there are, and the bytes that they take.
    pub fn usage(&self) -> (usize, usize) {
        let clock = lock(&self.clock);
        (clock.keys.len(), clock.bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_of_new_keys_stays_within_the_size_and_spares_what_is_read() {
        let store = Store::new(100_000);
        store.insert(0, "popular", 100);
        for key in 1..10_000 {
            store.insert(key, "once", 100);
            assert_eq!(store.get(&0, |value| Some(*value)), Some("popular"));
            assert!(store.usage().1 <= 100_000);
        }
        assert_eq!(store.get(&1, |_| Some(())), None);
        assert_eq!(store.usage().0, store.slots.len());
    }

    #[test]
    fn a_replaced_entry_is_counted_once() {
        let store = Store::new(100_000);
        store.insert(0, 'a', 500);
        store.insert(0, 'b', 100);
        assert_eq!(store.usage(), (1, 100 + Store::<i32, char>::OVERHEAD));
    }

    #[test]
    fn a_store_of_no_size_keeps_nothing() {
        let store = Store::new(0);
        store.insert(0, 'a', 0);
        assert_eq!(store.usage(), (0, 0));
    }
}
