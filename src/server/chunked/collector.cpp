// Garbage collection. This side only finds candidates; ChunkIndex decides, on the coordinator's thread.

#include "base/log.h"
#include "server/chunked/keys.h"
#include "server/chunked/pack_builder.h"
#include "server/chunked/workbench.h"

namespace hither::server {
namespace {

constexpr std::size_t kOldTicksKept = 64;
constexpr std::size_t kRecordsInStep = 2048;

/// A tick that is further ahead than this was made while the clock was wrong.
constexpr std::int64_t kClockSlackS = 60;

class Collector {
 public:
  Collector(const Workbench& bench, const CollectOptions& options)
      : bench_(bench), options_(options), walk_{.store = bench.metadata, .progress = bench.progress} {}

  Result<proto::CollectReport> run() {
    HITHER_TRY(bench_.step([this](Coordinator& coordinator) {
      report_.set_unlinked_files(coordinator.give_up_unlinked_files(options_.absence, options_.dry_run));
    }));
    HITHER_ASSIGN(standing_, bench_.standing());
    report_.set_absent_sessions(standing_.absent_sessions);
    kept_ = {.from = standing_.latest, .pinned = standing_.pinned};
    HITHER_TRY(find_horizon());
    HITHER_TRY(collect_chunks());
    if (!options_.dry_run) {
      HITHER_TRY(delete_loose_objects());
      HITHER_TRY(repack_sparse_objects());
      HITHER_TRY(prune_history());
    }
    report_.set_freed_bytes(deleted_bytes_ - std::min(deleted_bytes_, repacked_bytes_));
    return report_;
  }

 private:
  /// Keeps the version before the first commit of the grace period.
  Result<void> find_horizon() {
    const std::int64_t young_from = standing_.wall_s - options_.grace.count();
    std::vector<std::string> old;
    HITHER_TRY(walk_.rows("reading the history", 't', [&](const kv::Row& row) -> Result<void> {
      HITHER_ASSIGN(const auto time, parse_row<proto::Time>(row));
      const kv::Version version = keys::number_in(row.key, 0);
      if (options_.grace.count() > 0 && time.seconds() >= young_from &&
          time.seconds() <= standing_.wall_s + kClockSlackS) {
        kept_.from = std::min(kept_.from, version - 1);
      } else if (version <= kept_.from) {
        old.push_back(row.key);
      }
      return {};
    }));
    // Forgetting them is a commit with a tick of its own, so an idle volume must be left with a few.
    if (options_.dry_run || old.size() <= kOldTicksKept) {
      return {};
    }
    return bench_.step([&](Coordinator& coordinator) { coordinator.forget_ticks(old); });
  }

  Result<void> collect_chunks() {
    return walk_.pages("collecting chunks", keys::queued(0, {}), keys::queued(kept_.from + 1, {}),
                       [this](std::span<const kv::Row> page) { return collect_page(page); });
  }

  Result<void> collect_page(std::span<const kv::Row> page) {
    std::vector<std::string> due;
    for (const kv::Row& row : page) {
      HITHER_ASSIGN(const auto chunk, parse_row<proto::ChunkLocation>(row));
      if (kept_.any_in(chunk.born(), keys::number_in(row.key, 0))) {
        continue;
      }
      if (!options_.dry_run) {
        due.push_back(row.key);
      } else if (!bench_.chunks.notes().is_expected(keys::digest_in_queued(row.key))) {
        report_.set_chunks(report_.chunks() + 1);
        report_.set_chunk_bytes(report_.chunk_bytes() + chunk.stored_length());
      }
    }
    return due.empty() ? Result<void>() : bench_.step([&](Coordinator& coordinator) {
      coordinator.collect_chunks(due, kept_, report_);
    });
  }

  Result<void> delete_loose_objects() {
    const std::string all = keys::loose_object({});
    return walk_.pages("deleting objects", all, keys::end_of(all),
                       [this](std::span<const kv::Row> page) { return delete_page(page); });
  }

  Result<void> delete_page(std::span<const kv::Row> page) {
    std::vector<std::string> deleted;
    for (const kv::Row& row : page) {
      HITHER_ASSIGN(const auto loose, parse_row<proto::LooseObject>(row));
      if (loose.reserved_in() < standing_.epoch) {
        HITHER_TRY(bench_.objects.remove(deleted.emplace_back(keys::name_in(row.key))));
        deleted_bytes_ += loose.bytes();
      }
    }
    return deleted.empty() ? Result<void>() : bench_.step([&](Coordinator& coordinator) {
      for (const std::string& name : deleted) {
        coordinator.index().forget_object(name);
      }
    });
  }

  Result<void> repack_sparse_objects() {
    Result<void> done = walk_.rows("repacking objects", 'w', [this](const kv::Row& row) {
      return take_live_chunks(std::string(keys::name_in(row.key)));
    });
    if (done) {
      done = store_pack();
    }
    // With no room to repack, the rest of the work matters all the more.
    return done || done.error().code == ENOSPC ? Result<void>() : done;
  }

  Result<void> take_live_chunks(const std::string& object) {
    constexpr std::size_t kDigestSize = sizeof(chunk::Digest);
    HITHER_ASSIGN(const auto content, read<proto::ObjectContent>(keys::object_content(object)));
    for (std::size_t offset = 0; offset < content.digests().size(); offset += kDigestSize) {
      const std::string digest = content.digests().substr(offset, kDigestSize);
      HITHER_ASSIGN(const auto location, read<proto::ChunkLocation>(keys::chunk(digest)));
      if (location.object() != object) {
        continue;
      }
      if (Result<std::string> stored = bench_.chunks.read(location)) {
        builder_.add(digest, *std::move(stored), location.plain_length(), object);
      } else {
        log::warn("cannot repack chunk {}: {}", to_hex(digest), stored.error().describe());
      }
      if (builder_.full()) {
        HITHER_TRY(store_pack());
      }
    }
    return {};
  }

  Result<void> store_pack() {
    if (builder_.chunks().empty()) {
      return {};
    }
    HITHER_ASSIGN(const Pack pack, bench_.chunks.pack(std::exchange(builder_, {}).chunks()));
    repacked_bytes_ += pack.bytes;
    HITHER_TRY(bench_.step([&](Coordinator& coordinator) { coordinator.index_chunks(pack, nullptr, {}); }));
    return delete_loose_objects();
  }

  Result<void> prune_history() {
    kv::Pruning pruning;
    while (!pruning.done) {
      HITHER_TRY(bench_.progress(fmt::format("dropping old records: {}", pruning.dropped)));
      HITHER_ASSIGN(pruning, bench_.metadata.prune(standing_.epoch, kept_, pruning, kRecordsInStep));
    }
    report_.set_old_records(pruning.dropped);
    return {};
  }

  /// An empty message if there is none.
  template <typename Message>
  Result<Message> read(const std::string& key) {
    HITHER_ASSIGN(const auto value, bench_.metadata.get(key, kv::kLatest));
    return parse_row<Message>({.key = key, .bytes = value ? value->bytes : ""});
  }

  const Workbench& bench_;
  const CollectOptions& options_;
  RowWalk walk_;
  Coordinator::Standing standing_;
  kv::Kept kept_;
  PackBuilder builder_;
  std::uint64_t deleted_bytes_ = 0;
  std::uint64_t repacked_bytes_ = 0;
  proto::CollectReport report_;
};

}  // namespace

Result<proto::CollectReport> collect_garbage(const Workbench& bench, const CollectOptions& options) {
  return Collector(bench, options).run();
}

}  // namespace hither::server
