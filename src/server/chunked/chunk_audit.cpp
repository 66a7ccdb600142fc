#include "server/chunked/chunk_audit.h"

#include <fmt/core.h>

#include "server/sessions/keys.h"

namespace hither::server {
namespace {

chunk::Digest as_digest(std::string_view bytes) {
  return chunk::Digest::from_bytes(bytes).value_or(chunk::Digest());
}

}  // namespace

void ChunkAudit::count(const proto::Span& span) {
  for (const proto::Extent& extent : span.extents()) {
    Chunk& chunk = chunks_[as_digest(extent.chunk())];
    const std::uint32_t earlier = std::exchange(chunk.plain_length, extent.chunk_length());
    chunk.misquoted |= earlier != 0 && earlier != chunk.plain_length;
  }
  for (const std::string& digest : chunks_in(span)) {
    ++chunks_[as_digest(digest)].spans;
  }
}

Result<void> ChunkAudit::run() {
  HITHER_TRY(findings_.walk.messages<proto::Object>(
      "checking objects", 'o', [this](std::string_view key, const auto& record) {
        return check_object(std::string(keys::name_in(key)), record);
      }));
  HITHER_TRY(findings_.walk.messages<proto::ChunkLocation>(
      "checking chunks", 'c', [this](std::string_view key, const auto& location) {
        return check_chunk(std::string(keys::name_in(key)), location);
      }));
  for (const auto& [digest, chunk] : chunks_) {
    if (!chunk.indexed) {
      note_damage(digest, "is not in the index");
      any_unindexed_ = true;
    }
    // Nobody is harmed by damage to garbage, and no writer will deduplicate against it now.
    any_damaged_ |= chunk.spans != 0 && (report_damage(digest) || chunk.misquoted);
  }
  findings_.report.set_objects(objects_.size());
  return check_sums();
}

Result<void> ChunkAudit::check_object(const std::string& name, const proto::Object& record) {
  HITHER_TRY(bench_.progress(fmt::format("checking objects: {}", objects_.size())));
  const Result<std::string> end = bench_.objects.get(name, record.bytes(), 0);
  if (!end && end.error().code == object::kUnavailable) {
    return fail(end.error());
  }
  objects_[name] = {.recorded_live = record.bytes() - record.dead_bytes(), .whole = end.has_value()};
  stored_bytes_ += record.bytes();
  if (!end) {
    findings_.problem(end.error().describe());
  }
  return {};
}

Result<void> ChunkAudit::check_references(const std::string& digest, const proto::ChunkLocation& location,
                                          const Chunk& chunk) {
  if (chunk.spans != location.references()) {
    findings_.problem(fmt::format("chunk {} has {} references, and records {}", to_hex(digest), chunk.spans,
                                  location.references()),
                      true);
    findings_.repairs.references.emplace_back(digest, minus(chunk.spans, location.references()));
    any_unexplained_references_ |= chunk.spans < location.references();
  } else if (chunk.spans == 0) {
    HITHER_ASSIGN(const auto queued,
                  bench_.metadata.get(keys::queued(location.released(), digest), findings_.walk.at));
    if (!queued) {
      findings_.problem(fmt::format("chunk {} is unused, and not on the queue", to_hex(digest)), true);
      findings_.repairs.references.emplace_back(digest, 0);
    }
  }
  return {};
}

Result<void> ChunkAudit::check_chunk(const std::string& digest, const proto::ChunkLocation& location) {
  findings_.report.set_chunks(findings_.report.chunks() + 1);
  Chunk& chunk =
      chunks_.try_emplace(as_digest(digest), Chunk{.plain_length = location.plain_length()}).first->second;
  chunk.indexed = true;
  chunk.born = location.born();
  if (location.references() == 0) {
    chunk.kept_until = chunk.spans == 0 ? location.released() : kv::kLatest;
    history_bytes_ += location.stored_length();
  }
  HITHER_TRY(check_references(digest, location, chunk));

  const auto object = objects_.find(location.object());
  if (object != objects_.end()) {
    object->second.counted_live += location.stored_length();
  }
  if (std::exchange(chunk.plain_length, location.plain_length()) != location.plain_length() ||
      chunk.misquoted) {
    chunk.misquoted = true;
    findings_.problem(
        fmt::format("chunk {} is unusable where a manifest gives it another length", to_hex(digest)));
  }
  const proto::ChunkLocation known = bench_.chunks.notes().amended(digest, location);
  Result<void> sound;
  if (verify_data_ || object == objects_.end() || !object->second.whole || known.damaged()) {
    HITHER_ASSIGN(sound, verify(digest, known));
  }
  if (!sound) {
    note_damage(as_digest(digest),
                fmt::format("in the object {} is unusable: {}", location.object(), sound.error().describe()));
  } else if (known.disputed()) {
    note_damage(as_digest(digest),
                "does not decrypt, a client says; write its files again, or repair to forget that", true);
    findings_.repairs.disputes.push_back(digest);
  }
  return {};
}

/// The outer error ends the check, and the inner one is the verdict, which the index is told.
Result<Result<void>> ChunkAudit::verify(const std::string& digest, const proto::ChunkLocation& location) {
  using Kind = ChunkNotes::Verdict::Kind;
  HITHER_TRY(bench_.progress(fmt::format("checking chunks: {}", findings_.report.chunks())));
  const Result<void> examined = bench_.chunks.examine(digest, location);
  if (!examined && examined.error().code == object::kUnavailable) {
    return fail(examined.error());
  }
  const bool is_news = examined ? location.damaged() || location.unverified()
                                : !location.damaged() && proves_damage(examined.error());
  if (is_news && !examined) {
    bench_.chunks.notes().report_damage(digest, location.object());
  }
  if (is_news) {
    HITHER_TRY(bench_.step([&](Coordinator& coordinator) {
      bench_.chunks.notes().forget_verdict(digest);
      coordinator.index().record({digest, location.object(), examined ? Kind::kVerified : Kind::kDamaged});
    }));
  }
  return Result<Result<void>>(std::in_place, examined);
}

Result<void> ChunkAudit::check_sums() {
  for (const auto& [name, object] : objects_) {
    if (object.counted_live != object.recorded_live) {
      findings_.problem(fmt::format("the object {} holds {} live bytes, and records {}", name,
                                    object.counted_live, object.recorded_live),
                        true);
      findings_.repairs.dead_bytes.emplace_back(name, minus(object.recorded_live, object.counted_live));
    }
  }
  HITHER_ASSIGN(const auto storage, findings_.walk.read<proto::Storage>(keys::storage()));
  if (storage.stored_bytes() != stored_bytes_ || storage.history_bytes() != history_bytes_) {
    findings_.problem(
        fmt::format("the volume stores {} bytes, {} of them history, and records {} and {}", stored_bytes_,
                    history_bytes_, storage.stored_bytes(), storage.history_bytes()),
        true);
    findings_.repairs.stored_bytes = minus(stored_bytes_, storage.stored_bytes());
    findings_.repairs.history_bytes = minus(history_bytes_, storage.history_bytes());
  }
  return {};
}

bool ChunkAudit::is_damaged(const proto::Span& span) const {
  return std::ranges::any_of(span.extents(), [this](const proto::Extent& one) {
    const chunk::Digest digest = as_digest(one.chunk());
    const auto chunk = chunks_.find(digest);
    return damage_.contains(digest) ||
           (chunk != chunks_.end() && chunk->second.plain_length != one.chunk_length());
  });
}

ChunkAudit::Verdict ChunkAudit::check_past(const proto::Span& span, kv::Version version) {
  Verdict verdict;
  for (const proto::Extent& extent : span.extents()) {
    const chunk::Digest digest = as_digest(extent.chunk());
    Chunk& chunk = chunks_[digest];
    if (!chunk.indexed) {
      note_damage(digest, "is not in the index");
    } else if (version < chunk.born || version >= chunk.kept_until) {
      findings_.problem(
          fmt::format("chunk {} is in a snapshot, and is not kept for it", to_hex(extent.chunk())), true);
      findings_.repairs.needed_at.emplace_back(extent.chunk(), version);
      chunk.born = std::min(chunk.born, version);
      chunk.kept_until = std::max(chunk.kept_until, version + 1);
    }
    verdict.damaged |= report_damage(digest);
    verdict.kept_until = std::min(verdict.kept_until, chunk.kept_until);
  }
  return verdict;
}

void ChunkAudit::note_damage(const chunk::Digest& digest, std::string_view what, bool repairable) {
  damage_.try_emplace(digest, Damage{.sentence = fmt::format("chunk {} {}", to_hex(digest.view()), what),
                                     .repairable = repairable});
}

bool ChunkAudit::report_damage(const chunk::Digest& digest) {
  const auto found = damage_.find(digest);
  if (found != damage_.end() && !std::exchange(found->second.reported, true)) {
    findings_.problem(found->second.sentence, found->second.repairable);
  }
  return found != damage_.end();
}

}  // namespace hither::server
