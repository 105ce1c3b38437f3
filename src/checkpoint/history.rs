//! Using old checkpoints without restoring them: diff, read, fork and pin.

use std::{collections::HashSet, sync::Arc};

use base64::{Engine as _, engine::general_purpose::STANDARD};
use serde_json::{Value, json};

use super::{Details, Goal};
use crate::{
    agent_id::AgentId,
    engine::{Engine, Held},
    error::{Code, Result},
    format::{
        Blob, Element, ElementReader, Entry, NodeRef, ValueType,
        tree::{self, Difference, Walk},
    },
    store::{
        Fetcher, Plan, Store,
        postgres::{AgentRow, NewEvent, Update},
    },
    text,
    types::{Checkpoint, Diff, DiffQuery, Encoding, ForkRequest, KeyValue, Kind, ReadRequest, Recovery, State, Values},
};

const MAX_READ_KEYS: usize = 10_000;
const VALUES_PER_FETCH: usize = 256;
const MAX_DIFF_NAMES: u32 = 100_000;
/// What an item adds to an answer beside its name and value.
const ITEM_OVERHEAD: u64 = 64;

impl Engine {
    fn reader(&self, agent: &AgentRow) -> Fetcher {
        Fetcher::new(self.stores.clone(), agent.owner.clone(), Plan::READ)
    }

    pub(crate) async fn diff(self: &Arc<Self>, id: &AgentId, query: DiffQuery) -> Result<Diff> {
        let limit = query.limit.unwrap_or(1000);
        if !(1..=MAX_DIFF_NAMES).contains(&limit) {
            return Err(Code::InvalidRequest.because(format!("`limit` is {limit}; use 1 to {MAX_DIFF_NAMES}.")));
        }
        // The lock keeps compaction from freeing the nodes that are being compared.
        let mut held = self.hold(id).await?;
        let from = self.stored(&held.row, query.from).await?.record;
        let to = match query.to {
            Some(seq) => self.stored(&held.row, Some(seq)).await?.record.root,
            None => held.capture(&mut held.view().await?, Goal::Inspect).await?.root,
        };
        let (mut diff, mut room) = (Diff { from: from.seq, to: query.to, ..Diff::default() }, limit);
        let note = |key: &[u8], difference| {
            let (names, count) = match difference {
                Difference::Added => (&mut diff.added, &mut diff.added_count),
                Difference::Changed => (&mut diff.changed, &mut diff.changed_count),
                Difference::Removed => (&mut diff.removed, &mut diff.removed_count),
            };
            *count += 1;
            names.extend((room > 0).then(|| text::escaped(key)));
            room = room.saturating_sub(1);
        };
        tree::diff(&self.reader(&held.row), from.root, to, note).await?;
        [&mut diff.added, &mut diff.changed, &mut diff.removed].into_iter().for_each(|names| names.sort());
        Ok(diff)
    }

    pub(crate) async fn read(&self, id: &AgentId, request: ReadRequest) -> Result<Values> {
        if request.keys.len() > MAX_READ_KEYS {
            return Err(Code::TooLarge.because(format!(
                "`keys` has {} names, and the limit is {MAX_READ_KEYS}. Read them in several calls.",
                request.keys.len()
            )));
        }
        let agent = self.row(id).await?;
        let (record, fetcher) = (self.stored(&agent, request.seq).await?.record, self.reader(&agent));
        let mut entries = self.select(&fetcher, record.root, &request).await?;
        entries.sort_by(|a, b| a.key.cmp(&b.key));
        entries.dedup_by(|a, b| a.key == b.key);
        let mut items = Vec::new();
        for entries in entries.chunks(VALUES_PER_FETCH) {
            let blobs: Vec<&Blob> = entries.iter().filter(|_| !request.names_only).map(|entry| &entry.value).collect();
            let mut contents = Blob::read_all(&blobs, &fetcher).await?.into_iter();
            for entry in entries {
                let value =
                    contents.next().map_or(Ok(Value::Null), |content| render(entry, &content, request.encoding))?;
                let key = encode(&entry.key, request.encoding);
                items.push(KeyValue { key, r#type: entry.value_type.to_string(), bytes: entry.value.len(), value });
            }
        }
        Ok(Values { seq: record.seq, items })
    }

    async fn select(&self, fetcher: &Fetcher, root: NodeRef, request: &ReadRequest) -> Result<Vec<Entry>> {
        let (limit, mut bytes) = (self.settings.api.max_read, 0u64);
        let mut admit = |entries: &[Entry]| {
            let size =
                |entry: &Entry| ITEM_OVERHEAD + if request.names_only { entry.key.len() as u64 } else { entry.size() };
            bytes = entries.iter().map(size).fold(bytes, u64::saturating_add);
            if bytes <= limit.0 {
                return Ok(());
            }
            let (size, limit) = (text::size(bytes), text::size(limit.0));
            Err(Code::TooLarge.because(format!("These keys hold at least {size}, and `api.max_read` is {limit}. Read fewer at a time, or fork the checkpoint.")))
        };
        let mut entries =
            tree::find(fetcher, root, &request.keys.iter().map(String::as_bytes).collect::<Vec<_>>()).await?;
        admit(&entries)?;
        if let Some(prefix) = &request.prefix {
            let mut walk = Walk::new(root);
            while let Some(mut more) = walk.next(fetcher).await? {
                more.retain(|entry| entry.key.starts_with(prefix.as_bytes()));
                admit(&more)?;
                entries.extend(more);
            }
        }
        Ok(entries)
    }

    pub(crate) async fn pin(
        self: &Arc<Self>,
        id: &AgentId,
        seq: u64,
        pinned: bool,
        fence: Option<u64>,
    ) -> Result<Checkpoint> {
        let held = self.hold(id).await?;
        held.ensure_fence(fence)?;
        let mut stored = self.stored(&held.row, Some(seq)).await?;
        stored.row.pinned = pinned;
        self.postgres().update_checkpoint(held.owner(), &stored.row).await?;
        Ok(stored.describe(held.row.now()))
    }

    /// Starts a new agent from a copy of a checkpoint. The two share nothing afterwards.
    pub(crate) async fn fork(self: &Arc<Self>, id: &AgentId, request: ForkRequest) -> Result<Recovery> {
        let to: AgentId = request.to.parse()?;
        let exists = || {
            Code::AgentExists.because(format!(
                "{to} has checkpoints or keys already. Fork to an unused id, or purge this one first."
            ))
        };
        if to == *id {
            return Err(exists());
        }
        // Checked first, so that a fork that is refused leaves no new agent behind.
        self.checkpoint_row(&self.row(id).await?, request.seq).await?;
        if self.memory.view(&to).await?.has_keys().await? {
            return Err(exists());
        }
        // Always in the same order, so that two forks cannot wait for each other.
        let (source, mut target) = match *id < to {
            true => (self.hold(id).await?, self.hold_for_checkpoint(&to, true).await?),
            false => {
                let target = self.hold_for_checkpoint(&to, true).await?;
                (self.hold(id).await?, target)
            }
        };
        source.ensure_fence(request.fence)?;
        let record = self.stored(&source.row, request.seq).await?.record;
        let (mut events, mut view) = (target.admit(None).map_err(|_| exists())?, target.view().await?);
        if target.row.latest.is_some() || view.has_keys().await? {
            return Err(exists());
        }
        copy_objects(&source, &target, record.root).await?;
        drop(source);

        view.keys().new_bytes = 0;
        let details = Details { subtask: record.subtask, metadata: record.metadata, ..Kind::Fork.into() };
        let first = target.number(&view, record.root, record.cut_at, &details).await?;
        // Committed as an unfinished restore, so that a kill from here on leaves an agent that the next start fills in.
        (target.row.latest, target.row.restoring) = (Some(first.row.seq), Some(first.row.seq));
        let text = format!("{to} was forked from checkpoint {} of {id}.", record.seq);
        events.push(NewEvent::new("forked", text).with("from", id.as_str()).with("from_seq", record.seq));
        target.save(Update { checkpoint: Some(first.row), events, ..Update::default() }).await?;
        let verified = target.verify(&view, None, Some(Store::Postgres)).await?;
        let restored = target.overwrite(&mut view, verified, State::Active).await?;
        target.hand_over(restored, "restored").await
    }
}

async fn copy_objects(source: &Held, target: &Held, root: NodeRef) -> Result<()> {
    let (fetcher, mut walk, mut seen) = (source.fetcher(Plan::READ_LOCKED), Walk::new(root), HashSet::new());
    while let Some(ids) = walk.next_objects(&fetcher, &mut seen).await? {
        for ids in ids.chunks(128) {
            target.engine.stores.objects(Store::Postgres).add(target.owner(), fetcher.sealed(ids).await?).await?;
        }
    }
    Ok(())
}

fn encode(bytes: &[u8], encoding: Encoding) -> String {
    match encoding {
        Encoding::Text => text::escaped(bytes),
        Encoding::Base64 => STANDARD.encode(bytes),
    }
}

fn render(entry: &Entry, content: &[u8], encoding: Encoding) -> Result<Value> {
    if matches!(entry.value_type, ValueType::String | ValueType::Dump) {
        return Ok(encode(content, encoding).into());
    }
    let (mut reader, mut items) = (ElementReader::default(), Vec::new());
    reader.push(entry.value_type, content, |element| {
        items.push(match element {
            Element::Item(item) => encode(item, encoding).into(),
            Element::Field(field, value) => json!([encode(field, encoding), encode(value, encoding)]),
            // As text, because JSON has no infinity.
            Element::Scored(member, score) => json!([encode(member, encoding), format!("{score:?}")]),
        });
    });
    reader.finish()?;
    Ok(items.into())
}
