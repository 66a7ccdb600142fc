#include <fmt/core.h>
#include <linux/falloc.h>

#include <algorithm>

#include "client/call_steps.h"
#include "client/policy_checks.h"
#include "fs/limits.h"

namespace hither::client {
namespace {

constexpr std::size_t kExtentsInCopy = 4096;
constexpr std::size_t kStagedBytesInCopy = 1 * kMiB;

std::int64_t bytes_in(std::span<const fs::Extent> extents) {
  std::int64_t bytes = 0;
  for (const fs::Extent& extent : extents) {
    bytes += extent.length;
  }
  return bytes;
}

/// For replacing a range of the file with one that has `allocated` bytes outside its holes.
Price price_of_range(const Node& file, std::uint64_t offset, std::uint64_t length, std::int64_t allocated) {
  if (offset + length > fs::kMaximumFileSize) {
    return {};
  }
  return {.quota = QuotaId{file.record.quota()},
          .amount = {.bytes = allocated - bytes_in(file.manifest.slice(offset, offset + length))}};
}

/// As much of a copy as one operation can do: either chunks and holes, or staged bytes with no gap.
struct CopyStep {
  std::vector<fs::Extent> extents;
  std::uint64_t length = 0;
  bool staged = false;
};

CopyStep plan_copy(const Node& source, std::uint64_t offset, std::uint64_t length) {
  // The server gives up the unlinked files of a client that stays away, so their bytes must be copied.
  if (offset >= source.record.size() || source.record.links() == 0) {
    return {};
  }
  length = std::min(length, source.record.size() - offset);
  const std::vector<fs::Extent> extents = source.manifest.slice(offset, offset + length);
  CopyStep step{.staged = !extents.empty() && extents.front().staged() && extents.front().offset == offset};
  for (const fs::Extent& extent : extents) {
    const bool fits = step.staged ? extent.offset == offset + step.length && step.length < kStagedBytesInCopy
                                  : step.extents.size() < kExtentsInCopy;
    if (extent.staged() != step.staged || !fits) {
      length = extent.offset - offset;
      break;
    }
    step.extents.push_back(extent);
    step.length = extent.end() - offset;
  }
  step.length = step.staged ? step.length : length;
  return step;
}

Result<std::string> read_staged(Core& core, std::span<const fs::Extent> extents) {
  std::string bytes;
  for (const fs::Extent& extent : extents) {
    const Journal::Place place = core.journal->locate(extent.source);
    bytes.resize(bytes.size() + extent.length);
    HITHER_TRY(read_at(*place.file, place.offset, std::span(bytes).last(extent.length)));
  }
  return bytes;
}

Result<void> submit_bytes(Core& core, InodeId inode, std::uint64_t offset, std::string_view bytes,
                          bool append = false) {
  proto::Operation operation = make_write(core, inode);
  operation.mutable_write()->set_append(append && core.exported);
  proto::Extent& extent = *operation.mutable_write()->add_extents();
  extent.set_offset(offset);
  extent.set_length(static_cast<std::uint32_t>(bytes.size()));
  return core.submit({.operation = std::move(operation)}, bytes);
}

Result<void> make_durable(Core& core, Lock& lock, Call& call, InodeId inode) {
  if (!core.options.fsync_local) {
    return core.flush(lock, call, inode);
  }
  HITHER_TRY(core.settle_journal());
  const auto sync = core.journal->prepare_sync();
  call.will_block();
  lock.unlock();
  Result<void> synced = sync();
  lock.lock();
  return synced;
}

Result<Written> try_write(Core& core, Lock& lock, Call& call, HandleId handle, std::uint64_t offset,
                          std::string_view bytes, WriteOptions options) {
  HITHER_TRY(core.wait_for_room(lock, call, true));
  const auto pricing = [&] {
    const Node& file = core.nodes.at(core.open.handles.at(handle).inode);
    return price_of_range(file, options.append ? file.record.size() : offset, bytes.size(),
                          std::ssize(bytes));
  };
  HITHER_ASSIGN(const InodeId inode,
                ensure_content(core, lock, call, handle, proto::LEASE_EXCLUSIVE, pricing));
  Written written{.offset = options.append ? core.nodes.at(inode).record.size() : offset};
  if (bytes.empty()) {
    return written;
  }
  if (written.offset + bytes.size() > fs::kMaximumFileSize) {
    return fail(EFBIG);
  }
  HITHER_ASSIGN(written.mode_changed, drop_privileges(core, inode, options.clear_setid));
  HITHER_TRY(submit_bytes(core, inode, written.offset, bytes, options.append));
  core.open.handles.at(handle).wrote = true;
  const Result<void> confirmed = core.confirm(lock, call, inode);
  HITHER_TRY(!confirmed && confirmed.error().code == EINTR && options.is_repeated ? Result<void>()
                                                                                  : confirmed);
  return written;
}

/// Once for all the pages of a file.
void note_lost_store(Core& core, InodeId inode, const Error& error) {
  const Node* node = core.nodes.find(inode);
  proto::Conflict loss;
  loss.set_message(fmt::format("what was stored through a mapping of {} is lost: {}",
                               node == nullptr ? fmt::format("inode {}", raw(inode))
                                               : fmt::format("'{}'", printable(node->record.name())),
                               error.describe()));
  if (std::ranges::count(core.unreported, loss.message()) == 0) {
    core.note_conflict(loss);
  }
}

}  // namespace

Result<InodeId> ensure_content(Core& core, Lock& lock, Call& call, HandleId id, LeaseMode mode,
                               const Pricing& pricing) {
  const Handle& handle = core.open.handles.at(id);
  HITHER_TRY(core.ensure(lock, call, {.inode = handle.inode, .mode = mode, .manifest = true}, pricing));
  if (mode == proto::LEASE_EXCLUSIVE ? !handle.may_write() : handle.lost_lock) {
    return fail(EIO);
  }
  return handle.inode;
}

proto::Operation make_write(Core& core, InodeId inode) {
  const proto::Inode& record = core.nodes.at(inode).record;
  proto::Operation operation;
  proto::Write& write = *operation.mutable_write();
  write.set_inode(raw(inode));
  *write.mutable_base() = record.generation();
  write.set_unlinked(record.links() == 0);
  return operation;
}

Result<HandleId> open(Core& core, Call& call, InodeId inode, bool for_writing) {
  Lock lock(core.mutex);
  if (for_writing && core.past.is_read_only(inode)) {
    return fail(EROFS);
  }
  // An open for writing is often not followed by a write, so it asks for more only if it must ask anyway.
  const bool exclusive = for_writing && core.nodes.find(inode) == nullptr;
  HITHER_TRY(core.ensure(lock, call,
                         {.inode = inode, .mode = exclusive ? proto::LEASE_EXCLUSIVE : proto::LEASE_SHARED}));
  if (const Node& node = core.nodes.at(inode); node.deleted && (for_writing || !node.has_manifest())) {
    return fail(ESTALE);
  }
  if (for_writing && core.policy.binds()) {
    HITHER_TRY(check_allowed(core, make_write(core, inode)));
  }
  return core.open.open(inode);
}

bool writes_through(Core& core) {
  const Lock lock(core.mutex);
  return core.write_through;
}

Result<Written> write(Core& core, Call& call, HandleId handle, std::uint64_t offset, std::string_view bytes,
                      WriteOptions options) {
  Lock lock(core.mutex);
  Result<Written> written = try_write(core, lock, call, handle, offset, bytes, options);
  if (!written && options.from_mapping) {
    note_lost_store(core, core.open.handles.at(handle).inode, written.error());
  }
  return written;
}

Result<void> allocate(Core& core, Call& call, HandleId handle, int mode, std::uint64_t offset,
                      std::uint64_t length) {
  if ((mode & ~(FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)) != 0) {
    return fail(EOPNOTSUPP);
  }
  if (offset + length > fs::kMaximumFileSize) {
    return fail(EFBIG);
  }
  Lock lock(core.mutex);
  HITHER_TRY(core.wait_for_room(lock, call));
  HITHER_ASSIGN(const InodeId inode, ensure_content(core, lock, call, handle, proto::LEASE_EXCLUSIVE));
  proto::Operation operation = make_write(core, inode);
  if ((mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)) != 0) {
    operation.mutable_write()->mutable_hole()->set_begin(offset);
    operation.mutable_write()->mutable_hole()->set_end(offset + length);
  }
  if ((mode & FALLOC_FL_KEEP_SIZE) == 0) {
    operation.mutable_write()->set_minimum_size(offset + length);
  }
  HITHER_TRY(core.submit({.operation = std::move(operation)}));
  return core.confirm(lock, call, inode);
}

Result<std::size_t> copy_range(Core& core, Call& call, HandleId from, std::uint64_t from_offset, HandleId to,
                               std::uint64_t to_offset, std::size_t length) {
  Lock lock(core.mutex);
  const Handle& reader = core.open.handles.at(from);
  Handle& writer = core.open.handles.at(to);
  // Nothing would keep the chunks of a snapshot that is deleted before the copy commits, and an export has
  // none.
  if (core.past.is_past(reader.inode) || core.exported) {
    return fail(EOPNOTSUPP);
  }
  HITHER_TRY(core.wait_for_room(lock, call, true));
  const std::array wants{Want{.inode = writer.inode, .mode = proto::LEASE_EXCLUSIVE, .manifest = true},
                         Want{.inode = reader.inode, .manifest = true}};
  HITHER_TRY(core.ensure(lock, call, wants, [&] {
    const CopyStep step = plan_copy(core.nodes.at(reader.inode), from_offset, length);
    return price_of_range(core.nodes.at(writer.inode), to_offset, step.length, bytes_in(step.extents));
  }));
  if (reader.lost_lock || !writer.may_write()) {
    return fail(EIO);
  }
  const Node& source = core.nodes.at(reader.inode);
  const CopyStep step = plan_copy(source, from_offset, length);
  if (step.length == 0) {
    return from_offset < source.record.size() && source.record.links() == 0 ? fail(EOPNOTSUPP)
                                                                            : Result<std::size_t>(0);
  }
  writer.wrote = true;

  // Bytes that are not in a chunk yet have nothing to share, and are written again.
  if (step.staged) {
    HITHER_ASSIGN(const std::string bytes, read_staged(core, step.extents));
    HITHER_TRY(submit_bytes(core, writer.inode, to_offset, bytes));
    HITHER_TRY(core.confirm(lock, call, writer.inode));
    return step.length;
  }

  proto::Operation operation = make_write(core, writer.inode);
  proto::Write& write = *operation.mutable_write();
  for (fs::Extent extent : step.extents) {
    extent.offset = extent.offset - from_offset + to_offset;
    fs::to_message(extent, *write.add_extents());
  }
  write.mutable_hole()->set_begin(to_offset);
  write.mutable_hole()->set_end(to_offset + step.length);
  write.set_minimum_size(write.hole().end());
  write.set_shared(true);
  // Until this commits, only the source keeps the chunks from being collected.
  HITHER_TRY(core.submit({.operation = std::move(operation), .relies_on = {reader.inode}}));
  HITHER_TRY(core.confirm(lock, call, writer.inode));
  return step.length;
}

Result<void> sync_file(Core& core, Call& call, HandleId handle) {
  Lock lock(core.mutex);
  Handle& file = core.open.handles.at(handle);
  HITHER_TRY(make_durable(core, lock, call, file.inode));
  return std::exchange(file.sync_fails, false) || !file.may_write() ? fail(EIO) : Result<void>();
}

Result<void> sync_directory(Core& core, Call& call, InodeId directory) {
  Lock lock(core.mutex);
  return make_durable(core, lock, call, directory);
}

}  // namespace hither::client
