#include <unistd.h>

#include <algorithm>

#include "client/call_steps.h"

namespace hither::client {
namespace {

/// Sets `extents` to what it read from. If they are the same as before, it fails as it did then.
Result<std::size_t> try_read(Core& core, Call& call, HandleId handle, std::uint64_t offset,
                             std::span<char> out, std::vector<fs::Extent>& extents) {
  Lock lock(core.mutex);
  HITHER_ASSIGN(const InodeId inode, ensure_content(core, lock, call, handle, proto::LEASE_SHARED));
  Node& node = core.nodes.at(inode);
  if (offset >= node.record.size()) {
    return 0;
  }
  out = out.first(std::min<std::uint64_t>(out.size(), node.record.size() - offset));
  const std::vector<fs::Extent> failed =
      std::exchange(extents, node.manifest.slice(offset, offset + out.size()));
  if (!failed.empty() && failed == extents) {
    return fail(EIO, "a chunk cannot be read; see the server's log");
  }
  std::vector<Journal::Place> places;
  places.reserve(extents.size());
  for (const fs::Extent& extent : extents) {
    places.push_back(extent.staged() ? core.journal->locate(extent.source) : Journal::Place());
  }
  const auto [from, to] =
      core.open.handles.at(handle).read_ahead.note_read(offset, offset + out.size(), core.fetcher.window());
  std::vector<fs::Extent> ahead = node.manifest.slice(from, to);
  core.neighbours.note_read(node);
  lock.unlock();

  std::uint64_t filled = 0;
  for (std::size_t index = 0; index < extents.size(); ++index) {
    const std::span<char> part = out.subspan(extents[index].offset - offset, extents[index].length);
    std::fill(out.begin() + static_cast<std::ptrdiff_t>(filled), part.begin(), 0);
    filled = extents[index].end() - offset;
    if (places[index].file) {
      HITHER_TRY(read_at(*places[index].file, places[index].offset, part));
    }
  }
  std::ranges::fill(out.subspan(filled), 0);

  // What this read needs is asked for first, so that it does not queue behind guesses.
  const auto fetch_ahead = [&, from = from] {
    if (!ahead.empty() && !core.fetcher.prefetch(std::exchange(ahead, {}))) {
      const std::scoped_lock again(core.mutex);
      core.open.handles.at(handle).read_ahead.fall_back_to(from);
    }
  };
  HITHER_TRY(core.fetcher.read(call, extents, offset, out, [&] {
    fetch_ahead();
    lock.lock();
    ++core.status.server_waits;
    const std::vector<fs::Extent> guessed =
        core.options.no_cache ? std::vector<fs::Extent>()
                              : core.neighbours.guess(core.nodes, inode, core.fetcher.reach());
    lock.unlock();
    core.fetcher.prefetch(guessed);
  }));
  fetch_ahead();
  return out.size();
}

/// An export cannot serve the chunks that this client wrote, nor a range that a file has just lost. A new
/// lease brings names that it can.
Result<void> forget_exported_manifest(Core& core, Call& call, HandleId handle) {
  Lock lock(core.mutex);
  const InodeId inode = core.open.handles.at(handle).inode;
  const Node* node = core.nodes.find(inode);
  if (!core.exported || node == nullptr) {
    return {};
  }
  Core::Recall recall{.after_grant = core.grants};
  recall.lease.set_inode(raw(inode));
  recall.lease.set_stamp(node->stamp);
  core.recalls.push_back(recall);
  core.wake_returner.notify_one();
  const std::uint64_t failures = core.send_failures;
  return core.wait(lock, call, [&] {
    node = core.nodes.find(inode);
    return node == nullptr || node->stamp != recall.lease.stamp() || core.send_failures != failures;
  });
}

}  // namespace

Result<std::size_t> read(Core& core, Call& call, HandleId handle, std::uint64_t offset, std::span<char> out) {
  // While a read waits for a chunk, the file may change and the chunk be collected.
  for (std::vector<fs::Extent> extents, before;; before = extents) {
    Result<std::size_t> length = try_read(core, call, handle, offset, out, extents);
    if (length || length.error().code != EIO || extents == before) {
      return length;
    }
    HITHER_TRY(forget_exported_manifest(core, call, handle));
  }
}

Result<std::uint64_t> seek(Core& core, Call& call, HandleId handle, std::uint64_t offset, int whence) {
  Lock lock(core.mutex);
  HITHER_ASSIGN(const InodeId inode, ensure_content(core, lock, call, handle, proto::LEASE_SHARED));
  const Node& node = core.nodes.at(inode);
  const auto found = whence == SEEK_DATA ? node.manifest.next_data(offset) : node.manifest.next_hole(offset);
  if (offset >= node.record.size() || !found) {
    return fail(ENXIO);
  }
  return *found;
}

}  // namespace hither::client
