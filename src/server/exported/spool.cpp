#include "server/exported/spool.h"

#include <fcntl.h>
#include <unistd.h>

#include "chunk/stored_chunk.h"

namespace hither::server {
namespace {

constexpr std::size_t kMostInMemory = 256 * kMiB;
constexpr std::size_t kMostFiles = 16384;
constexpr std::size_t kMostInFrame = 64 * kMiB;

/// Several commits may name what was uploaded once.
constexpr auto kLifeAfterUse = std::chrono::seconds(5);
constexpr auto kLifeUnused = std::chrono::minutes(30);

Result<std::string> expand(std::string_view stored, const chunk::Digest& digest) {
  HITHER_ASSIGN(const std::uint32_t length, chunk::plain_length_of(stored, digest));
  const chunk::FrameRun all{.digest = digest, .plain_length = length, .count = chunk::frame_count(length)};
  HITHER_ASSIGN(const auto frames, chunk::decode(stored.substr(chunk::header_length(length)), all));
  std::string plain;
  plain.reserve(length);
  for (const std::string& frame : frames) {
    plain += frame;
  }
  return plain;
}

}  // namespace

Result<Spool::Chunks> Spool::unpack(const google::protobuf::RepeatedPtrField<proto::CarriedChunk>& carried,
                                    std::string_view payload) {
  Chunks chunks;
  std::size_t total = 0;
  for (const proto::CarriedChunk& one : carried) {
    const std::optional<chunk::Digest> digest = chunk::Digest::from_bytes(one.digest());
    if (!digest || one.stored_length() > payload.size() || total > kMostInFrame) {
      return fail(EPROTO, "a frame's chunks do not match its payload, or are too large");
    }
    HITHER_ASSIGN(std::string plain, expand(payload.substr(0, one.stored_length()), *digest));
    payload.remove_prefix(one.stored_length());
    total += plain.size();
    chunks[one.digest()] = std::make_shared<Chunk>(
        Chunk{.length = static_cast<std::uint32_t>(plain.size()), .bytes = std::move(plain)});
  }
  return chunks;
}

Result<std::shared_ptr<const Spool::Chunk>> Spool::spill(const Chunk& chunk) const {
  std::string path = folder_ + "/upload-XXXXXX";
  Descriptor file(mkostemp(path.data(), O_CLOEXEC));
  if (!file || unlink(path.c_str()) != 0) {
    return fail_with_errno("the server cannot keep an upload in its own folder");
  }
  HITHER_TRY(write_at(file, 0, chunk.bytes));
  return std::make_shared<const Chunk>(Chunk{.length = chunk.length, .file = std::move(file)});
}

Result<void> Spool::add(const Chunks& chunks, Instant now) {
  const std::scoped_lock lock(mutex_);
  for (const auto& [digest, chunk] : chunks) {
    if (!entries_.contains(digest)) {
      if (bytes_in_memory_ + chunk->length > kMostInMemory) {
        forget_before(Instant::max(), Instant::min());
      }
      std::shared_ptr<const Chunk> kept = chunk;
      if (bytes_in_memory_ + chunk->length <= kMostInMemory) {
        bytes_in_memory_ += chunk->length;
      } else if (files_ < kMostFiles) {
        HITHER_ASSIGN(kept, spill(*chunk));
        ++files_;
      } else {
        return fail(ENOBUFS, "the server holds too many uploads that have not been committed");
      }
      entries_[digest].chunk = std::move(kept);
    }
    Entry& entry = entries_.at(digest);
    ++entry.awaited;
    entry.last_use = now;
  }
  return {};
}

Result<void> Spool::gather(const google::protobuf::RepeatedPtrField<proto::Extent>& extents, Chunks& chunks,
                           Instant now) {
  const std::scoped_lock lock(mutex_);
  for (const proto::Extent& extent : extents) {
    if (!chunks.contains(extent.chunk())) {
      const auto entry = entries_.find(extent.chunk());
      if (entry == entries_.end()) {
        return fail(ENODATA, "the server lacks a chunk that a write refers to");
      }
      entry->second.awaited -= std::min(entry->second.awaited, 1U);
      entry->second.last_use = now;
      chunks[extent.chunk()] = entry->second.chunk;
    }
    if (std::uint64_t{extent.chunk_offset()} + extent.length() > chunks.at(extent.chunk())->length) {
      return fail(EPROTO, "an extent does not lie within its chunk");
    }
  }
  return {};
}

void Spool::forget_stale(Instant now) {
  const std::scoped_lock lock(mutex_);
  forget_before(now - kLifeAfterUse, now - kLifeUnused);
}

void Spool::forget_before(Instant used, Instant unused) {
  std::erase_if(entries_, [&](const auto& one) {
    const Entry& entry = one.second;
    if (entry.last_use >= (entry.awaited == 0 ? used : unused)) {
      return false;
    }
    bytes_in_memory_ -= entry.chunk->bytes.size();
    files_ -= entry.chunk->file ? 1 : 0;
    return true;
  });
}

}  // namespace hither::server
