// The copy gets a short history of its own. Each snapshot's folder is laid into it, the oldest first, and the
// version that this makes becomes the snapshot's. Then the present is laid over it all. Only what differs is
// written, so snapshots share as much as they did in the source.

#include "server/chunked/volume_copy.h"

#include <sys/stat.h>

#include <map>

#include "base/log.h"
#include "fs/inode_numbers.h"
#include "fs/limits.h"
#include "fs/time.h"
#include "server/chunked/coordinator.h"
#include "server/chunked/pack_builder.h"
#include "server/chunked/snapshot_walk.h"
#include "server/chunked/snapshots.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

constexpr std::size_t kBytesInCommit = 4 * kMiB;
constexpr std::size_t kRowsInPage = 256;
constexpr auto kKeep = Records::Past::kKeep;

char kind_of(std::string_view key) { return key[1]; }

std::vector<std::string> keys_of(std::span<const kv::Row> rows) {
  std::vector<std::string> found;
  std::ranges::transform(rows, std::back_inserter(found), &kv::Row::key);
  return found;
}

class Copier {
 public:
  Copier(const VolumeStores& source, const RowWalk& present, const VolumeStores& target, kv::Epoch epoch)
      : present_(present),
        source_chunks_(*source.metadata, *source.objects),
        target_chunks_(*target.metadata, *target.objects),
        records_(*target.metadata, epoch),
        index_(records_, target_chunks_) {}

  Result<proto::CopyReport> run() {
    HITHER_ASSIGN(volume_, present_.read<proto::Volume>(keys::kVolume));
    if (volume_.format() == 0) {
      return fail(EIO, "the volume's own record is missing");
    }
    source_chunks_.set_encrypted(volume_.encryption() != 0);
    Records source = Records::as_of(present_.store, present_.at);
    const std::vector<FolderSnapshot> snapshots = list_snapshots(source);
    HITHER_TRY(source.health());
    for (const FolderSnapshot& one : snapshots) {
      HITHER_TRY(copy_snapshot(one.folder, one.snapshot.version()));
    }
    report_.set_snapshots(snapshots.size());
    HITHER_TRY(copy_present());
    return report_;
  }

 private:
  /// An inode that a snapshot has put into the copy.
  struct Laid {
    kv::Version written = 0;   ///< The version of its row in the source.
    kv::Version snapshot = 0;  ///< The source's version of the last that holds it.
  };

  Result<void> copy_snapshot(InodeId folder, kv::Version version) {
    const RowWalk past{.store = present_.store, .at = version, .progress = present_.progress};
    HITHER_TRY(
        walk_snapshot(past, "copying a snapshot", folder, [&](const Held& held) { return lay(past, held); }));
    // The directories above it give it its path.
    for (std::size_t depth = 0; folder != kRootInode && folder != kNoInode && depth < fs::kMaximumDepth;
         ++depth) {
      HITHER_ASSIGN(const auto below, past.read<proto::Inode>(keys::inode(folder)));
      folder = InodeId{below.parent()};
      HITHER_ASSIGN(const auto row, past.store.get(keys::inode(folder), version));
      if (row) {
        records_.put_bytes(keys::inode(folder), row->bytes, kKeep);
      }
    }
    HITHER_TRY(store_pack());
    HITHER_TRY(end_version());
    versions_[version] = records_.version();
    return {};
  }

  Result<void> lay(const RowWalk& past, const Held& held) {
    if (!held.row) {
      log::error("a snapshot has lost the inode of {}, and so has its copy", held.path);
      return {};
    }
    Laid& laid = laid_[held.id];
    if (laid.written != held.row->version) {
      const char kind = S_ISDIR(held.type) ? 'e' : 'm';
      const std::string begin = keys::make(kind, raw(held.id));
      if (laid.written != 0) {
        HITHER_TRY(erase_extra(past, begin, keys::end_of(begin)));
      }
      HITHER_TRY(copy_changed(past, begin, keys::end_of(begin)));
      HITHER_TRY(change(keys::inode(held.id), held.row->bytes));
    }
    laid = {.written = held.row->version, .snapshot = past.at};
    return {};
  }

  Result<void> copy_present() {
    HITHER_TRY(present_.rows("looking for unfinished clones", 'g', [this](const kv::Row& row) {
      staged_.insert(keys::number_in(row.key, 0));
      return Result<void>();
    }));
    // Chunks come in the order of the manifests, so that neighbouring files share objects.
    for (const char kind : {'i', 'e', 'h', 'p', 'u', 'm'}) {
      HITHER_TRY(erase_extra(present_, keys::make(kind), keys::end_of(keys::make(kind))));
      HITHER_TRY(copy_changed(present_, keys::make(kind), keys::end_of(keys::make(kind))));
    }
    HITHER_TRY(store_pack());
    // Its versions are not the source's, so no cursor or time of that one may be taken for one of its own.
    volume_.set_history_id(read_big_endian<std::uint64_t>(random_bytes(sizeof(std::uint64_t))));
    volume_.set_horizon(records_.next_version());
    *volume_.mutable_horizon_time() = fs::wall_time();
    volume_.clear_squeezed_at();
    volume_.set_events_expired(volume_.horizon());
    volume_.set_events_erased(volume_.horizon());
    return end_version();
  }

  /// Makes a version even if nothing has changed, since no two snapshots may have the same.
  Result<void> end_version() {
    records_.put(std::string(keys::kVolume), volume_, Records::Past::kDrop);
    return index_.commit();
  }

  /// Erases the copy's rows that the source lacks.
  Result<void> erase_extra(const RowWalk& source, std::string begin, const std::string& end) {
    while (true) {
      const std::vector<kv::Row> page = records_.scan(begin, end, kRowsInPage);
      if (page.empty()) {
        return records_.health();
      }
      HITHER_TRY(source.progress("copying records"));
      HITHER_ASSIGN(const auto wanted, source.store.get_many(keys_of(page), source.at));
      for (std::size_t index = 0; index < page.size(); ++index) {
        if (!wanted[index]) {
          HITHER_TRY(replace(page[index].key, page[index].bytes, std::nullopt));
        }
      }
      begin = page.back().key + '\0';
    }
  }

  Result<void> copy_changed(const RowWalk& source, const std::string& begin, const std::string& end) {
    return source.pages("copying records", begin, end, [this](std::span<const kv::Row> page) -> Result<void> {
      const std::vector<std::optional<std::string>> copied = records_.get_many(keys_of(page));
      HITHER_TRY(records_.health());
      prefetch_chunks(page);
      for (std::size_t index = 0; index < page.size(); ++index) {
        HITHER_TRY(copy_row(page[index], copied[index]));
      }
      return {};
    });
  }

  void prefetch_chunks(std::span<const kv::Row> page) {
    std::vector<std::string> wanted;
    for (const kv::Row& row : page) {
      if (proto::Span span;
          records_.prefetches() && kind_of(row.key) == 'm' && span.ParseFromString(row.bytes)) {
        std::ranges::transform(chunks_in(span), std::back_inserter(wanted), keys::chunk);
      }
    }
    records_.prefetch(std::move(wanted));
  }

  Result<void> copy_row(const kv::Row& row, const std::optional<std::string>& copied) {
    const InodeId inode{keys::number_in(row.key, 0)};
    if (staged_.contains(fs::range_of(inode))) {
      return {};
    }
    report_.set_inodes(report_.inodes() + (kind_of(row.key) == 'i' ? 1 : 0));
    if (fs::is_shelf(inode) && kind_of(row.key) == 'e') {
      HITHER_ASSIGN(auto snapshot, parse_row<proto::Entry>(row));
      snapshot.set_version(versions_[snapshot.version()]);
      return change(row.key, snapshot.SerializeAsString());
    }
    return copied == row.bytes ? Result<void>() : replace(row.key, copied, row.bytes);
  }

  Result<void> replace(const std::string& key, const std::optional<std::string>& before,
                       const std::optional<std::string>& after) {
    if (kind_of(key) != 'm') {
      return change(key, after);
    }
    HITHER_ASSIGN(const auto span, parse_row<proto::Span>({.key = key, .bytes = after.value_or("")}));
    HITHER_TRY(reference_chunks(span));
    const InodeId file{keys::number_in(key, 0)};
    if (const auto laid = laid_.find(file); laid != laid_.end() && before) {
      for (const std::string& digest : chunks_in(records_.parse<proto::Span>(*before))) {
        index_.release(digest, versions_[laid->second.snapshot] + 1);
      }
      // A recut changes a manifest and nothing in its inode, whose row must still be a new one.
      if (const auto record = records_.get<proto::Inode>(keys::inode(file))) {
        records_.put(keys::inode(file), *record, kKeep);
      }
    }
    return change(key, after);
  }

  Result<void> change(const std::string& key, const std::optional<std::string>& bytes) {
    bytes ? records_.put_bytes(key, *bytes, kKeep) : records_.erase(key, kKeep);
    uncommitted_bytes_ += key.size() + (bytes ? bytes->size() : 0);
    if (uncommitted_bytes_ < kBytesInCommit) {
      return {};
    }
    uncommitted_bytes_ = 0;
    return index_.commit();
  }

  Result<void> reference_chunks(const proto::Span& span) {
    for (const std::string& digest : chunks_in(span)) {
      if (index_.find(digest)) {
        index_.reference(digest);
      } else if (packed_references_[digest]++ == 0) {
        HITHER_TRY(copy_chunk(
            digest, std::ranges::find(span.extents(), digest, &proto::Extent::chunk)->chunk_length()));
      }
    }
    return {};
  }

  Result<void> copy_chunk(const std::string& digest, std::uint32_t plain_length) {
    // Where it is now: a writer may have mended it since.
    const RowWalk latest{.store = present_.store, .progress = present_.progress};
    HITHER_ASSIGN(auto location, latest.read<proto::ChunkLocation>(keys::chunk(digest)));
    location.set_plain_length(plain_length);
    Result<std::string> stored = location.object().empty() ? fail(ENOENT) : source_chunks_.read(location);
    if (!stored && stored.error().code != ENOENT && stored.error().code != EIO) {
      return fail(stored.error());
    }
    builder_.add(source_chunks_, digest, std::move(stored).value_or(""), location);
    if (builder_.chunks().back().damaged) {
      log::error("chunk {} in the object {} is damaged, and so is its copy", to_hex(digest),
                 location.object());
      report_.set_damaged_chunks(report_.damaged_chunks() + 1);
    }
    return builder_.full() ? store_pack() : Result<void>();
  }

  Result<void> store_pack() {
    if (builder_.chunks().empty()) {
      return {};
    }
    HITHER_TRY(index_.commit());
    HITHER_ASSIGN(const Pack pack, target_chunks_.pack(std::exchange(builder_, {}).chunks()));
    if (!index_.add(pack)) {
      HITHER_TRY(records_.health());
      return fail(EIO, "the metadata store of the copy is failing; check its disk");
    }
    for (const auto& [digest, count] : std::exchange(packed_references_, {})) {
      index_.add_references(digest, count);
    }
    report_.set_stored_bytes(report_.stored_bytes() + pack.bytes);
    return present_.progress(fmt::format("copying content: {} MiB", report_.stored_bytes() / kMiB));
  }

  const RowWalk& present_;
  ChunkStore source_chunks_;
  ChunkStore target_chunks_;
  Records records_;
  ChunkIndex index_;
  proto::Volume volume_;
  std::map<kv::Version, kv::Version> versions_;  // Of the snapshots: the source's, and the copy's.
  std::unordered_map<InodeId, Laid> laid_;
  std::set<std::uint64_t> staged_;
  PackBuilder builder_;
  std::map<std::string, std::int64_t> packed_references_;
  std::size_t uncommitted_bytes_ = 0;
  proto::CopyReport report_;
};

}  // namespace

Result<proto::CopyReport> copy_volume(const VolumeStores& source, kv::Version at, const VolumeStores& target,
                                      const Progress& progress) {
  HITHER_TRY(check_volume_format(*source.metadata, "to copy"));
  HITHER_ASSIGN(const kv::Epoch epoch, target.metadata->begin_epoch());
  const RowWalk walk{.store = *source.metadata, .at = at, .progress = progress};
  return Copier(source, walk, target, epoch).run();
}

}  // namespace hither::server
