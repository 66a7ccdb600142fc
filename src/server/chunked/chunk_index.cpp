#include "server/chunked/chunk_index.h"

#include "metrics/server_figures.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

// What a check or a backup reads keeps its history, so that they see one version of it.
constexpr auto kKeep = Records::Past::kKeep;
constexpr auto kDrop = Records::Past::kDrop;

std::uint64_t plus(std::uint64_t count, std::int64_t more) {
  return static_cast<std::uint64_t>(std::max<std::int64_t>(static_cast<std::int64_t>(count) + more, 0));
}

std::int64_t history_bytes_of(const std::optional<proto::ChunkLocation>& location) {
  return location && location->references() == 0 ? location->stored_length() : 0;
}

/// For a copy that leaves the index.
void note_if_bad(ChunkNotes& notes, std::string_view digest, const proto::ChunkLocation& location) {
  if (const proto::ChunkLocation known = notes.amended(digest, location);
      known.damaged() || known.disputed()) {
    notes.note_mended(digest);
  }
}

}  // namespace

std::optional<proto::ChunkLocation> ChunkIndex::find(std::string_view digest) {
  return records_.get<proto::ChunkLocation>(keys::chunk(digest));
}

bool ChunkIndex::has_sound(std::string_view digest) {
  const auto location = find(digest);
  return location && chunks_.notes().is_sound(digest, *location);
}

bool ChunkIndex::doubts_any(const Pack& pack) {
  return std::ranges::any_of(pack.chunks, [this](const IndexedChunk& chunk) {
    const auto known = find(chunk.digest);
    return known && !chunks_.notes().is_sound(chunk.digest, *known);
  });
}

bool ChunkIndex::add(const Pack& pack) {
  const auto loose = records_.get<proto::LooseObject>(keys::loose_object(pack.object));
  if (!loose || loose->reserved_in() != records_.epoch()) {
    loosen(pack.object, pack.bytes, pack.writable_until_s);
    return false;
  }
  records_.erase(keys::loose_object(pack.object), kDrop);
  proto::Object object;
  proto::ObjectContent content;
  if (records_.prefetches()) {
    std::vector<std::string> wanted;
    wanted.reserve(pack.chunks.size());
    for (const IndexedChunk& chunk : pack.chunks) {
      wanted.push_back(keys::chunk(chunk.digest));
    }
    records_.prefetch(std::move(wanted));
  }
  object.set_bytes(pack.bytes);
  object.set_writable_until_s(pack.writable_until_s);
  for (const IndexedChunk& chunk : pack.chunks) {
    place(chunk, object, content);
  }
  records_.put(keys::object_content(pack.object), content, kDrop);
  add_to_storage(static_cast<std::int64_t>(pack.bytes), 0);
  save(pack.object, object);
  return true;
}

void ChunkIndex::place(const IndexedChunk& chunk, proto::Object& object, proto::ObjectContent& content) {
  const auto known = find(chunk.digest);
  const bool mends = known && !chunk.location.unverified() && !chunks_.notes().is_sound(chunk.digest, *known);
  const bool wanted =
      chunk.moves_from.empty() ? !known || mends : known && known->object() == chunk.moves_from;
  if (!wanted) {
    object.set_dead_bytes(object.dead_bytes() + chunk.location.stored_length());
    return;
  }
  metrics::server().bytes_new.add(known ? 0 : chunk.location.plain_length());
  if (mends && chunk.moves_from.empty()) {
    note_if_bad(chunks_.notes(), chunk.digest, *known);
  }
  proto::ChunkLocation location = chunk.location;
  location.set_references(known ? known->references() : 0);
  location.set_born(known ? known->born() : records_.next_version());
  location.set_released(known ? known->released() : records_.next_version());
  save(chunk.digest, known, location);
  content.mutable_digests()->append(chunk.digest);
  if (known) {
    add_dead_bytes(known->object(), known->stored_length());
  }
}

void ChunkIndex::reference_all(std::span<const std::string> digests) {
  std::vector<std::string> wanted;
  std::vector<std::int64_t> counts;
  for (const std::string& digest : digests) {
    if (wanted.empty() || keys::name_in(wanted.back()) != digest) {
      wanted.push_back(keys::chunk(digest));
      counts.push_back(0);
    }
    ++counts.back();
  }
  const std::vector<std::optional<std::string>> rows = records_.get_many(wanted);
  for (std::size_t index = 0; index < rows.size(); ++index) {
    if (const std::optional<std::string>& row = rows[index]) {
      add_references(keys::name_in(wanted[index]), records_.parse<proto::ChunkLocation>(*row), counts[index]);
    }
  }
}

void ChunkIndex::add_references(std::string_view digest, std::int64_t more) {
  if (const auto before = find(digest)) {
    add_references(digest, before, more);
  }
}

void ChunkIndex::add_references(std::string_view digest, const std::optional<proto::ChunkLocation>& before,
                                std::int64_t more) {
  proto::ChunkLocation location = before.value_or(proto::ChunkLocation());
  if (location.references() == 0) {
    records_.erase(keys::queued(location.released(), digest), kKeep);
  }
  location.set_references(plus(location.references(), more));
  if (more < 0) {
    location.set_released(records_.next_version());
  }
  save(digest, before, location);
}

void ChunkIndex::release(std::string_view digest, kv::Version needed_until) {
  if (const auto before = find(digest); before && before->references() != 0) {
    proto::ChunkLocation location = *before;
    location.set_references(location.references() - 1);
    location.set_released(std::max(location.released(), needed_until));
    save(digest, before, location);
  }
}

void ChunkIndex::keep_for(std::string_view digest, kv::Version version) {
  if (const auto before = find(digest)) {
    if (before->references() == 0) {
      records_.erase(keys::queued(before->released(), digest), kKeep);
    }
    proto::ChunkLocation location = *before;
    location.set_born(std::min(location.born(), version));
    location.set_released(std::max(location.released(), version + 1));
    save(digest, before, location);
  }
}

proto::Storage ChunkIndex::storage() {
  return records_.get<proto::Storage>(keys::storage()).value_or(proto::Storage());
}

void ChunkIndex::add_to_storage(std::int64_t stored_bytes, std::int64_t history_bytes) {
  if (stored_bytes != 0 || history_bytes != 0) {
    proto::Storage record = storage();
    record.set_stored_bytes(plus(record.stored_bytes(), stored_bytes));
    record.set_history_bytes(plus(record.history_bytes(), history_bytes));
    records_.put(keys::storage(), record, kKeep);
  }
}

std::optional<std::uint32_t> ChunkIndex::collect(const std::string& queued, const Keeping& keeping) {
  const std::string_view digest = keys::digest_in_queued(queued);
  const auto location = find(digest);
  if (!location || location->references() != 0 || keys::queued(location->released(), digest) != queued) {
    records_.erase(queued, kKeep);
    return std::nullopt;
  }
  if (keeping.needs(location->born(), location->released()) || chunks_.notes().is_expected(digest)) {
    return std::nullopt;
  }
  note_if_bad(chunks_.notes(), digest, *location);
  records_.erase(queued, kKeep);
  records_.erase(keys::chunk(digest), chunks_.notes().keeps_index_history() ? kKeep : kDrop);
  add_to_storage(0, -history_bytes_of(location));
  add_dead_bytes(location->object(), location->stored_length());
  return location->stored_length();
}

void ChunkIndex::forget_object(const std::string& name, std::int64_t writable_until_s) {
  if (writable_until_s == 0) {
    records_.erase(keys::loose_object(name), kDrop);
  } else {
    loosen(name, 0, writable_until_s);
  }
}

void ChunkIndex::add_dead_bytes(const std::string& object, std::int64_t more) {
  if (auto record = records_.get<proto::Object>(keys::object(object))) {
    record->set_dead_bytes(plus(record->dead_bytes(), more));
    save(object, *record);
  }
}

void ChunkIndex::record(const ChunkNotes::Verdict& verdict) {
  if (const auto before = find(verdict.digest)) {
    proto::ChunkLocation location = *before;
    verdict.apply_to(location);
    if (location.SerializeAsString() != before->SerializeAsString()) {
      save(verdict.digest, before, location);
    }
  }
}

void ChunkIndex::dismiss_dispute(std::string_view digest) {
  chunks_.notes().forget_verdict(digest);
  if (const auto before = find(digest)) {
    proto::ChunkLocation location = *before;
    location.clear_disputed();
    save(digest, before, location);
  }
}

Result<void> ChunkIndex::commit() {
  for (const ChunkNotes::Verdict& verdict : chunks_.notes().take_verdicts()) {
    record(verdict);
  }
  for (const auto& [name, writable_until_s] : chunks_.names().take_abandoned()) {
    loosen(name, 0, writable_until_s);
  }
  std::vector<std::string> names(chunks_.names().wanted());
  for (std::string& name : names) {
    name = object::unique_name();
    loosen(name, 0, 0, records_.epoch());
  }
  HITHER_TRY(records_.commit());
  if (!names.empty()) {
    chunks_.names().add(std::move(names));
  }
  return {};
}

void ChunkIndex::save(std::string_view digest, const std::optional<proto::ChunkLocation>& before,
                      const proto::ChunkLocation& location) {
  add_to_storage(0, history_bytes_of(location) - history_bytes_of(before));
  records_.put(keys::chunk(digest), location, chunks_.notes().keeps_index_history() ? kKeep : kDrop);
  if (location.references() == 0) {
    proto::ChunkLocation summary;
    summary.set_born(location.born());
    summary.set_stored_length(location.stored_length());
    records_.put(keys::queued(location.released(), digest), summary, kKeep);
  }
}

void ChunkIndex::save(const std::string& name, const proto::Object& object) {
  if (object.dead_bytes() >= object.bytes()) {
    records_.erase(keys::object(name), kKeep);
    records_.erase(keys::object_content(name), kDrop);
    records_.erase(keys::sparse_object(name), kDrop);
    add_to_storage(-static_cast<std::int64_t>(object.bytes()), 0);
    loosen(name, object.bytes(), object.writable_until_s());
    return;
  }
  records_.put(keys::object(name), object, kKeep);
  if (2 * object.dead_bytes() > object.bytes()) {
    records_.put(keys::sparse_object(name), proto::Object(), kDrop);
  }
}

void ChunkIndex::loosen(const std::string& name, std::uint64_t bytes, std::int64_t writable_until_s,
                        kv::Epoch reserved_in) {
  proto::LooseObject loose;
  loose.set_reserved_in(reserved_in);
  loose.set_bytes(bytes);
  loose.set_writable_until_s(writable_until_s);
  records_.put(keys::loose_object(name), loose, kDrop);
}

}  // namespace hither::server
