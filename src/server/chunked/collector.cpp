// Garbage collection. This side only finds candidates; ChunkIndex decides, on the coordinator's thread.
//
// The horizon moves first, in the step that also reads the pins. Nothing can start to use a version below it
// afterwards unless that was pinned then, so the rest of the work needs no lock.

#include "base/log.h"
#include "metrics/server_figures.h"
#include "proto/commands.pb.h"
#include "server/chunked/pack_builder.h"
#include "server/chunked/timeline.h"
#include "server/chunked/workbench.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

using Horizon = Coordinator::Horizon;

constexpr std::size_t kRecordsInStep = 2048;
constexpr std::chrono::seconds kReceiptLifetime = std::chrono::days(7);

/// How far a watcher that keeps asking may fall behind the events that have expired.
constexpr kv::Version kMostVersionsBehind = 65536;

/// A chunk frees nothing while most of its object lives, so one cut of the history may not be enough.
constexpr int kMostSqueezes = 16;

class Collector {
 public:
  Collector(const Workbench& bench, const CollectOptions& options)
      : bench_(bench), options_(options), walk_{.store = bench.metadata, .progress = bench.progress} {}

  Result<proto::CollectReport> run(std::uint64_t missing_bytes) {
    HITHER_TRY(bench_.step([this](Coordinator& coordinator) {
      report_.set_unlinked_files(coordinator.give_up_unlinked_files(options_.absence, options_.dry_run));
    }));
    if (!options_.dry_run) {
      HITHER_TRY(sweep_staged_ranges());
    }
    HITHER_ASSIGN(standing_, bench_.standing());
    report_.set_absent_sessions(standing_.absent_sessions);
    HITHER_ASSIGN(const Horizon settled, moment_ago(options_.grace));
    keeping_.settled = settled.version;
    const std::chrono::seconds retention(standing_.volume.retention_s());
    HITHER_ASSIGN(const Horizon horizon, moment_ago(std::max(options_.grace, retention)));
    HITHER_TRY(advance_to(horizon));
    HITHER_TRY(free_chunks());
    if (!options_.dry_run) {
      HITHER_TRY(squeeze(missing_bytes));
      HITHER_TRY(forget_events());
      HITHER_TRY(forget("dropping old ticks", keys::tick(0), keys::tick(keeping_.versions.from + 1)));
      HITHER_TRY(forget_receipts());
      HITHER_TRY(prune_history());
    }
    HITHER_ASSIGN(const auto storage, walk_.read<proto::Storage>(keys::storage()));
    const std::uint64_t pretended = options_.dry_run ? report_.chunk_bytes() : 0;
    report_.set_history_bytes(storage.history_bytes() - std::min(storage.history_bytes(), pretended));
    report_.set_freed_bytes(freed_bytes());
    return report_;
  }

 private:
  [[nodiscard]] std::uint64_t freed_bytes() const {
    return deleted_bytes_ - std::min(deleted_bytes_, repacked_bytes_);
  }

  Result<void> sweep_staged_ranges() {
    return walk_.rows("looking for abandoned clones", 'g', [this](const kv::Row& row) -> Result<void> {
      for (bool more = true; more;) {
        HITHER_TRY(bench_.progress("removing an abandoned clone"));
        HITHER_TRY(bench_.step([&](Coordinator& coordinator) {
          more = coordinator.sweep_staged_range(keys::number_in(row.key, 0));
        }));
      }
      return {};
    });
  }

  /// Never before the horizon.
  Result<Horizon> moment_ago(std::chrono::seconds age) {
    Horizon moment{.version = standing_.latest, .time = standing_.now};
    if (age.count() > 0) {
      moment.time.set_seconds(moment.time.seconds() - age.count());
      HITHER_ASSIGN(moment.version, version_at(bench_.metadata, moment.time, standing_.now,
                                               standing_.volume.horizon(), standing_.latest));
    }
    return moment;
  }

  Result<void> advance_to(const Horizon& horizon) {
    if (!options_.dry_run) {
      HITHER_TRY(
          bench_.step([&](Coordinator& coordinator) { standing_ = coordinator.advance_horizon(horizon); }));
    }
    keeping_.versions = {.from = std::max(horizon.version, standing_.volume.horizon()),
                         .pinned = options_.dry_run ? firm_pins() : standing_.pinned};
    return {};
  }

  /// Those that stay wherever the horizon moves.
  [[nodiscard]] std::vector<kv::Version> firm_pins() const {
    std::vector<kv::Version> pins;
    std::ranges::set_difference(standing_.pinned, standing_.yielding, std::back_inserter(pins));
    return pins;
  }

  Result<void> squeeze(std::uint64_t missing_bytes) {
    for (int cuts = 0; cuts < kMostSqueezes && freed_bytes() < missing_bytes; ++cuts) {
      HITHER_ASSIGN(const kv::Version version, version_that_frees(missing_bytes - freed_bytes()));
      if (version <= keeping_.versions.from) {
        break;
      }
      // Its own tick, or else a later time.
      HITHER_ASSIGN(const auto ticks,
                    bench_.metadata.scan(keys::tick(version), keys::tick(kv::kLatest), 1, kv::kLatest));
      HITHER_ASSIGN(const auto time, ticks.empty() ? standing_.now : parse_row<proto::Time>(ticks.front()));
      HITHER_TRY(advance_to({.version = version, .time = time, .squeezed = true}));
      HITHER_TRY(free_chunks());
    }
    return {};
  }

  /// The earliest horizon that lets go of so many bytes, or of as many as any can.
  Result<kv::Version> version_that_frees(std::uint64_t wanted_bytes) {
    const kv::Kept pins{.from = kv::kLatest, .pinned = firm_pins()};
    kv::Version version = 0;
    std::uint64_t bytes = 0;
    const auto add = [&](const kv::Row& row) -> Result<void> {
      HITHER_ASSIGN(const auto chunk, parse_row<proto::ChunkLocation>(row));
      const kv::Version released = keys::number_in(row.key, 0);
      if (chunk.born() < released && !pins.any_in(chunk.born(), released) && !is_expected(row)) {
        version = released;
        bytes += chunk.stored_length();
      }
      return bytes < wanted_bytes ? Result<void>() : fail(ECANCELED);  // Ends the walk.
    };
    const Result<void> walked =
        walk_.rows("choosing history to drop", keys::queued(keeping_.versions.from + 1, {}),
                   keys::queued(standing_.latest + 1, {}), add);
    if (!walked && bytes < wanted_bytes) {
      return fail(walked.error());
    }
    // Old metadata fills a disk too. Dropping it gives no space back, but stops the store from growing.
    return version == 0 && bench_.chunks.free_bytes() == 0 && has_ticks_after_horizon() ? standing_.latest
                                                                                        : version;
  }

  bool has_ticks_after_horizon() {
    const auto ticks = bench_.metadata.scan(keys::tick(keeping_.versions.from + 1),
                                            keys::tick(standing_.latest + 1), 1, kv::kLatest);
    return ticks && !ticks->empty();
  }

  Result<void> free_chunks() {
    const kv::Version last = std::max(keeping_.versions.from, keeping_.settled);
    HITHER_TRY(walk_.pages("collecting chunks", keys::queued(0, {}), keys::queued(last + 1, {}),
                           [this](std::span<const kv::Row> page) { return collect_page(page); }));
    if (options_.dry_run) {
      return {};
    }
    HITHER_TRY(delete_loose_objects());
    return repack_sparse_objects();
  }

  bool is_expected(const kv::Row& queued) {
    return bench_.chunks.notes().is_expected(keys::digest_in_queued(queued.key));
  }

  Result<void> collect_page(std::span<const kv::Row> page) {
    std::vector<std::string> due;
    for (const kv::Row& row : page) {
      HITHER_ASSIGN(const auto chunk, parse_row<proto::ChunkLocation>(row));
      if (keeping_.needs(chunk.born(), keys::number_in(row.key, 0)) || is_expected(row)) {
        continue;
      }
      if (options_.dry_run) {
        report_.set_chunks(report_.chunks() + 1);
        report_.set_chunk_bytes(report_.chunk_bytes() + chunk.stored_length());
      } else {
        due.push_back(row.key);
      }
    }
    return due.empty() ? Result<void>() : bench_.step([&](Coordinator& coordinator) {
      coordinator.collect_chunks(due, keeping_, report_);
    });
  }

  Result<void> delete_loose_objects() {
    const std::string all = keys::loose_object({});
    return walk_.pages("deleting objects", all, keys::end_of(all),
                       [this](std::span<const kv::Row> page) { return delete_page(page); });
  }

  Result<void> delete_page(std::span<const kv::Row> page) {
    std::vector<ObjectNames::Abandoned> deleted;
    for (const kv::Row& row : page) {
      HITHER_ASSIGN(const auto loose, parse_row<proto::LooseObject>(row));
      // One that has no bytes to give back is deleted once, when it can no longer appear.
      if (loose.reserved_in() >= standing_.epoch ||
          (loose.bytes() == 0 && loose.writable_until_s() > standing_.now.seconds())) {
        continue;
      }
      deleted.push_back(
          {.name = std::string(keys::name_in(row.key)), .writable_until_s = may_return_until(loose)});
      HITHER_TRY(bench_.progress("deleting objects"));
      HITHER_TRY(bench_.objects.remove(deleted.back().name));
      deleted_bytes_ += loose.bytes();
    }
    return deleted.empty() ? Result<void>() : bench_.step([&](Coordinator& coordinator) {
      for (const auto& [name, writable_until_s] : deleted) {
        coordinator.index().forget_object(name, writable_until_s);
      }
    });
  }

  /// 0 if nothing can store it again.
  [[nodiscard]] std::int64_t may_return_until(const proto::LooseObject& loose) const {
    const std::int64_t now_s = standing_.now.seconds();
    // An earlier server may have had a put of it under way, or have signed a URL for it.
    if (loose.reserved_in() != 0 && bench_.objects.is_remote()) {
      return now_s + kWritableFor.count();
    }
    return loose.writable_until_s() > now_s ? loose.writable_until_s() : 0;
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
    HITHER_ASSIGN(const auto content, walk_.read<proto::ObjectContent>(keys::object_content(object)));
    for (std::size_t offset = 0; offset < content.digests().size(); offset += kDigestSize) {
      const std::string digest = content.digests().substr(offset, kDigestSize);
      HITHER_ASSIGN(const auto location, walk_.read<proto::ChunkLocation>(keys::chunk(digest)));
      if (location.object() != object) {
        continue;
      }
      HITHER_TRY(bench_.progress("repacking objects"));
      if (Result<std::string> stored = bench_.chunks.read(location)) {
        builder_.add(bench_.chunks, digest, *std::move(stored), location, object);
      } else if (stored.error().code == object::kUnavailable) {
        return fail(std::move(stored).error());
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

  /// No watch can start on events that have expired, so only those under way can still want them.
  Result<void> forget_events() {
    const proto::Volume& volume = standing_.volume;
    HITHER_ASSIGN(const kv::Version expired,
                  last_with_events(volume.events_expired(), keeping_.versions.from));
    if (expired > volume.events_expired()) {
      HITHER_TRY(bench_.step([&](Coordinator& coordinator) { coordinator.expire_events(expired, 0); }));
    }
    const kv::Version wanted = std::clamp(bench_.oldest_watched(),
                                          expired + 1 - std::min(expired, kMostVersionsBehind), expired + 1);
    const kv::Version erased = std::max(wanted - 1, volume.events_erased());
    if (erased > volume.events_erased()) {
      HITHER_TRY(bench_.step([&](Coordinator& coordinator) { coordinator.expire_events(expired, erased); }));
    }
    return forget("dropping old events", keys::changes(0, 0), keys::changes(erased + 1, 0));
  }

  /// Up to `newest`, or else `known`. So a cursor that has missed nothing never expires.
  Result<kv::Version> last_with_events(kv::Version known, kv::Version newest) {
    while (known < newest) {
      const kv::Version middle = known + 1 + (newest - known) / 2;
      HITHER_ASSIGN(const auto rows, bench_.metadata.scan(keys::changes(middle, 0),
                                                          keys::changes(newest + 1, 0), 1, kv::kLatest));
      if (rows.empty()) {
        newest = middle - 1;
      } else {
        known = keys::number_in(rows.front().key, 0);
      }
    }
    return known;
  }

  Result<void> forget_receipts() {
    const std::string all = keys::receipt({});
    return forget("dropping old receipts", all, keys::end_of(all), [this](const kv::Row& row) {
      const auto receipt = parse_row<proto::Receipt>(row);
      return receipt && receipt->seconds() + kReceiptLifetime.count() < standing_.now.seconds();
    });
  }

  Result<void> forget(std::string_view activity, const std::string& begin, const std::string& end,
                      const std::function<bool(const kv::Row&)>& is_due = nullptr) {
    std::vector<std::string> due;
    const auto erase_due = [&] {
      return due.empty()
                 ? Result<void>()
                 : bench_.step([&](Coordinator& coordinator) { coordinator.forget(std::exchange(due, {})); });
    };
    HITHER_TRY(walk_.rows(activity, begin, end, [&](const kv::Row& row) {
      if (!is_due || is_due(row)) {
        due.push_back(row.key);
      }
      return due.size() < kRecordsInStep ? Result<void>() : erase_due();
    }));
    return erase_due();
  }

  Result<void> prune_history() {
    kv::Pruning pruning;
    while (!pruning.done) {
      HITHER_TRY(bench_.progress(fmt::format("dropping old records: {}", pruning.dropped)));
      HITHER_ASSIGN(pruning,
                    bench_.metadata.prune(standing_.epoch, keeping_.versions, pruning, kRecordsInStep));
    }
    report_.set_old_records(pruning.dropped);
    return {};
  }

  const Workbench& bench_;
  const CollectOptions& options_;
  RowWalk walk_;
  Coordinator::Standing standing_;
  Keeping keeping_;
  PackBuilder builder_;
  std::uint64_t deleted_bytes_ = 0;
  std::uint64_t repacked_bytes_ = 0;
  proto::CollectReport report_;
};

}  // namespace

Result<proto::CollectReport> collect_garbage(const Workbench& bench, const CollectOptions& options,
                                             std::uint64_t missing_bytes) {
  HITHER_ASSIGN(proto::CollectReport report, Collector(bench, options).run(missing_bytes));
  if (!options.dry_run &&
      (report.chunks() != 0 || report.freed_bytes() != 0 || report.unlinked_files() != 0)) {
    bench.audit.record("gc.run", {{"chunks", report.chunks()},
                                  {"freed_bytes", report.freed_bytes()},
                                  {"unlinked_files", report.unlinked_files()},
                                  {"for_space", missing_bytes != 0}});
    metrics::server().gc_bytes_freed.add(report.freed_bytes());
  }
  return report;
}

}  // namespace hither::server
