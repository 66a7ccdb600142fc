#include "server/chunked/volume_copy.h"

#include <map>

#include "base/log.h"
#include "server/chunked/coordinator.h"
#include "server/chunked/keys.h"
#include "server/chunked/pack_builder.h"
#include "server/chunked/row_walk.h"

namespace hither::server {
namespace {

constexpr std::size_t kBytesInCommit = 4 * kMiB;

class Copier {
 public:
  Copier(const VolumeStores& source, const RowWalk& walk, const VolumeStores& target, kv::Epoch epoch)
      : walk_(walk),
        source_chunks_(*source.metadata, *source.objects),
        target_chunks_(*target.metadata, *target.objects),
        records_(*target.metadata, epoch),
        index_(records_, target_chunks_) {}

  Result<proto::CopyReport> run() {
    HITHER_ASSIGN(const auto volume, walk_.store.get(keys::kVolume, walk_.at));
    if (!volume) {
      return fail(EIO, "the volume's own record is missing");
    }
    HITHER_TRY(copy({.key = std::string(keys::kVolume), .bytes = volume->bytes}));
    for (const char kind : {'i', 'e', 'p', 'u'}) {
      HITHER_TRY(walk_.rows("copying records", kind, [this, kind](const kv::Row& row) {
        report_.set_inodes(report_.inodes() + (kind == 'i' ? 1 : 0));
        return copy(row);
      }));
    }
    // In the order of the manifests, so that neighbouring files share objects.
    HITHER_TRY(walk_.rows("copying manifests", 'm', [this](const kv::Row& row) { return copy_span(row); }));
    HITHER_TRY(store_pack());
    HITHER_TRY(index_.commit());
    return report_;
  }

 private:
  Result<void> copy(const kv::Row& row) {
    records_.put_bytes(row.key, row.bytes, Records::Past::kDrop);
    uncommitted_bytes_ += row.key.size() + row.bytes.size();
    if (uncommitted_bytes_ < kBytesInCommit) {
      return {};
    }
    uncommitted_bytes_ = 0;
    return index_.commit();
  }

  Result<void> copy_span(const kv::Row& row) {
    HITHER_ASSIGN(const auto span, parse_row<proto::Span>(row));
    for (const std::string& digest : chunks_in(span)) {
      if (index_.find(digest)) {
        index_.reference(digest);
      } else if (packed_references_[digest]++ == 0) {
        HITHER_TRY(copy_chunk(
            digest, std::ranges::find(span.extents(), digest, &proto::Extent::chunk)->chunk_length()));
      }
    }
    return copy(row);
  }

  Result<void> copy_chunk(const std::string& digest, std::uint32_t plain_length) {
    // Where it is now: a writer may have mended it since.
    HITHER_ASSIGN(const auto row, walk_.store.get(keys::chunk(digest), kv::kLatest));
    HITHER_ASSIGN(const auto location, parse_row<proto::ChunkLocation>(
                                           {.key = keys::chunk(digest), .bytes = row ? row->bytes : ""}));
    Result<std::string> stored = source_chunks_.read(location);
    if (!stored && stored.error().code != ENOENT && stored.error().code != EIO) {
      return fail(stored.error());
    }
    builder_.add(digest, std::move(stored).value_or(""), plain_length);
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
      return fail(EIO, "the metadata store of the copy is failing; check its disk");
    }
    for (const auto& [digest, count] : std::exchange(packed_references_, {})) {
      index_.add_references(digest, count);
    }
    report_.set_stored_bytes(report_.stored_bytes() + pack.bytes);
    return walk_.progress(fmt::format("copying content: {} MiB", report_.stored_bytes() / kMiB));
  }

  const RowWalk& walk_;
  ChunkStore source_chunks_;
  ChunkStore target_chunks_;
  Records records_;
  ChunkIndex index_;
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
