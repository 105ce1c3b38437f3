//! Checking a tree that Stillpoint did not build. Hashes alone would pass one whose keys repeat, or lie off their paths.

use std::{collections::HashSet, sync::Arc};

use futures::TryStreamExt;

use super::{
    Damage, Digest, NodeRef, Objects, contents,
    node::Node,
    tree::{MAX_DEPTH, MAX_LEAF_KEYS, load},
};
use crate::error::Result;

/// Verifies every node and value under `root`, and that its keys have no other tree. `checked` spares what trees share.
pub(crate) async fn check_tree(
    objects: &Arc<impl Objects + 'static>,
    root: NodeRef,
    checked: &mut HashSet<Digest>,
) -> Result<()> {
    let mut unvisited = vec![(root, Vec::new())];
    while let Some((reference, path)) = unvisited.pop() {
        if !checked.insert(Digest::of(format!("{reference:?}{path:?}").as_bytes())) {
            continue;
        }
        let is_leaf = reference.keys <= MAX_LEAF_KEYS || path.len() == MAX_DEPTH;
        let on_path = |key: &[u8]| {
            let hash = Digest::of(key);
            path.iter().enumerate().all(|(depth, nibble)| hash.nibble(depth) == *nibble)
        };
        match load(&**objects, &[reference]).await?.pop() {
            Some(Node::Leaf(entries))
                if is_leaf
                    && (path.is_empty() || !entries.is_empty())
                    && entries.is_sorted_by(|a, b| a.key < b.key)
                    && entries.iter().all(|entry| on_path(&entry.key)) =>
            {
                contents(objects.clone(), reference).try_for_each(|_| std::future::ready(Ok(()))).await?;
            }
            Some(Node::Branch(children)) if !is_leaf => {
                let below =
                    |(nibble, child): (usize, &Option<NodeRef>)| Some(((*child)?, [&path[..], &[nibble]].concat()));
                unvisited.extend(children.iter().enumerate().filter_map(below));
            }
            _ => return Err(Damage("a manifest node is out of shape or out of place").into()),
        }
    }
    Ok(())
}
