#include "simulation/server_machine.h"

#include <fmt/core.h>

#include <array>
#include <filesystem>

#include "kv/memory_store.h"
#include "object/disk_store.h"
#include "proto/records.pb.h"
#include "server/sessions/keys.h"
#include "simulation/require.h"

namespace hither::simulation {
namespace {

using namespace std::chrono_literals;
namespace keys = server::keys;

constexpr std::size_t kAllRows = 1'000'000;
constexpr Duration kWatchersHold = 16s;

/// Mostly none, so that collection comes as close behind the clients as it can.
constexpr std::array<std::chrono::seconds, 4> kRetentions{0s, 0s, 5s, 24h};

Result<void> go_on(std::string_view /*doing*/) { return {}; }

}  // namespace

class ServerMachine::Metadata final : public kv::Store {
 public:
  explicit Metadata(ServerMachine& machine) : machine_(machine), real_(*machine.metadata_) {}

  Result<kv::Epoch> begin_epoch() override {
    // Choosing which of two servers may take a volume is not the store's job.
    if (&this_process() != machine_.process_) {
      return fail(EIO, "deposed");
    }
    return machine_.newest_epoch_ = need(real_.begin_epoch());
  }

  Result<kv::Version> commit(kv::Epoch epoch, std::span<const kv::Mutation> batch) override {
    sleep(random_time(20ms));
    if (machine_.commits_may_fail && one_in(400)) {
      return fail(EIO, "the commit is lost");
    }
    std::vector<kv::Mutation> spoilt;
    if (machine_.sabotage_ == Sabotage::kLostEvents && one_in(10)) {
      std::ranges::copy_if(batch, std::back_inserter(spoilt),
                           [](const kv::Mutation& one) { return !one.key.starts_with(keys::make('v')); });
      batch = spoilt;
    }
    HITHER_ASSIGN(
        const kv::Version version,
        real_.commit(machine_.sabotage_ == Sabotage::kNoEpochCheck ? machine_.newest_epoch_ : epoch, batch));
    note_lapses(batch);
    note_usage(batch);
    sleep(random_time(2ms));
    return machine_.commits_may_fail && one_in(400) ? fail(EIO, "the commit's answer is lost")
                                                    : Result<kv::Version>(version);
  }

  Result<kv::Pruning> prune(kv::Epoch epoch, const kv::Kept& kept, kv::Pruning so_far,
                            std::size_t limit) override {
    sleep(random_time(20ms));
    return real_.prune(epoch, machine_.sabotage_ == Sabotage::kNoPin ? kv::Kept{.from = kept.from} : kept,
                       std::move(so_far), limit);
  }

  Result<kv::Version> latest_version() override { return real_.latest_version(); }
  Result<std::optional<kv::Value>> get(std::string_view key, kv::Version at) override {
    preempt();
    return real_.get(key, at);
  }
  Result<std::vector<std::optional<kv::Value>>> get_many(std::span<const std::string> keys,
                                                         kv::Version at) override {
    return real_.get_many(keys, at);
  }
  Result<std::vector<kv::Row>> scan(std::string_view begin, std::string_view end, std::size_t limit,
                                    kv::Version at) override {
    preempt();
    return real_.scan(begin, end, limit, at);
  }

 private:
  void note_lapses(std::span<const kv::Mutation> batch) {
    for (const kv::Mutation& mutation : batch) {
      proto::Session session;
      if (!mutation.key.starts_with(keys::sessions()) ||
          !session.ParseFromString(mutation.bytes.value_or(""))) {
        continue;
      }
      if (!session.lapsed()) {
        if (const auto back = machine_.lapsed_.extract(mutation.key)) {
          machine_.absences_[back.mapped()].until = now();
        }
      } else if (machine_.lapsed_.try_emplace(mutation.key, machine_.absences_.size()).second) {
        machine_.absences_.push_back({.client = session.client()});
        ++machine_.lapses_[session.client()];
      }
    }
  }

  void note_usage(std::span<const kv::Mutation> batch) const {
    const bool is_catching_up = std::ranges::any_of(batch, [](const kv::Mutation& mutation) {
      proto::Session session;
      return mutation.key.starts_with(keys::sessions()) &&
             session.ParseFromString(mutation.bytes.value_or("")) &&
             (session.dispossessed() || session.quotas_changed());
    });
    for (const kv::Mutation& mutation : batch) {
      proto::Quota quota;
      if (machine_.on_usage && mutation.key.starts_with(keys::make('u')) &&
          quota.ParseFromString(mutation.bytes.value_or(""))) {
        machine_.on_usage(QuotaId{keys::number_in(mutation.key, 0)}, quota.usage(), is_catching_up);
      }
    }
  }

  ServerMachine& machine_;
  kv::Store& real_;
};

class ServerMachine::Objects final : public object::Store {
 public:
  explicit Objects(const ServerMachine& machine)
      : machine_(machine), real_(need(object::open_disk_store(machine.folder_))) {}

  Result<void> put(const std::string& name, std::span<const std::string_view> parts) override {
    HITHER_TRY(reach());
    return real_->put(name, parts);
  }
  Result<std::string> get(const std::string& name, std::uint64_t offset, std::size_t length) override {
    HITHER_TRY(reach());
    return real_->get(name, offset, length);
  }
  Result<void> remove(const std::string& name) override {
    HITHER_TRY(reach());
    return real_->remove(name);
  }
  Result<std::uint64_t> free_bytes() override { return real_->free_bytes(); }

 private:
  [[nodiscard]] Result<void> reach() const {
    sleep(random_time(5ms));
    return &this_process() == machine_.process_ ? Result<void>() : fail(EIO, "deposed");
  }

  const ServerMachine& machine_;
  std::unique_ptr<object::Store> real_;
};

ServerMachine::ServerMachine(std::string folder, Sabotage sabotage)
    : folder_(std::move(folder)),
      sabotage_(sabotage),
      retention_(kRetentions.at(random_below(kRetentions.size()))),
      metadata_(kv::make_memory_store()) {
  std::filesystem::create_directory(folder_);
}

void ServerMachine::boot() {
  process_ = &new_process();
  spawn(*process_, [this] { serve(); });
}

Process& ServerMachine::depose() {
  port_ = {};
  volume_ = nullptr;
  return *std::exchange(process_, nullptr);
}

Thread* ServerMachine::operate(proto::Command command, std::function<void(bool)> ended) {
  if (command.set_quota().has_bytes() &&
      (sabotage_ == Sabotage::kHighLimits || sabotage_ == Sabotage::kLowLimits)) {
    const std::uint64_t bytes = command.set_quota().bytes();
    command.mutable_set_quota()->set_bytes(
        sabotage_ == Sabotage::kHighLimits ? bytes + 100 : bytes - std::min<std::uint64_t>(bytes, 100));
  }
  return spawn(*process_, [this, volume = volume_, command = std::move(command), ended = std::move(ended)] {
    const Result<proto::Outcome> outcome = volume->run(command, go_on);
    if (!commits_may_fail && &this_process() == process_) {
      need(outcome);
    }
    ended(outcome.has_value());
  });
}

bool ServerMachine::has_missed(const std::string& client, Instant since) const {
  return std::ranges::any_of(absences_,
                             [&](const Absence& one) { return one.client == client && one.until >= since; });
}

void ServerMachine::serve() {
  const auto deposed = [this] { return &this_process() != process_; };
  if (deposed()) {
    return;
  }
  const auto objects = std::make_shared<Objects>(*this);
  this_process().skips_file_syncs = sabotage_ == Sabotage::kNoObjectSync;
  std::shared_ptr<server::Volume> volume;
  while (!volume && !deposed()) {
    auto opened =
        server::open_chunked_volume(std::make_shared<Metadata>(*this), objects,
                                    {.name = "simulated", .lease_time = kLeaseTime, .retention = retention_});
    trace(opened ? "the server is up" : "the server cannot start: " + opened.error().describe());
    volume = std::move(opened).value_or(nullptr);
  }
  if (!deposed()) {
    volume_ = volume;
    port_ = {.process = process_, .accept = [volume](std::shared_ptr<net::Connection> link) {
               volume->attach(std::move(link), {});
             }};
  }
  while (!deposed()) {
    const server::CollectOptions options{.grace = {},
                                         .absence = one_in(2) ? 0s : server::CollectOptions::kDefaultAbsence};
    const auto collected = volume->collect(options, go_on);
    if (!commits_may_fail && !deposed()) {
      need(collected);
    }
    if (one_in(8)) {
      check(*volume);
    }
    sleep(random_time(8s));
  }
  block(this);  // It keeps its volume open.
}

void ServerMachine::check(server::Volume& volume) const {
  const Result<proto::CheckReport> report = volume.check({.verify_data = true}, go_on);
  if (&this_process() == process_ && (report || !commits_may_fail)) {
    for (const proto::CheckReport found = need(report); const std::string& problem : found.problems()) {
      complain("fsck: " + problem);
    }
  }
}

void ServerMachine::require_nothing_leaked() {
  const kv::Version midway = need(metadata_->latest_version()) / 2;
  join(spawn(*process_, [this] {
    // Request ids run out by the calendar, and a watcher's hold on events by the clock.
    this_process().clock_error = std::chrono::years(20);
    need(volume_->configure({.retention = 0s}));
    sleep(kWatchersHold);
    // Each drops the history of the one before.
    for (int round = 0; round < 3; ++round) {
      need(volume_->collect({.grace = {}}, go_on));
    }
    check(*volume_);
    const server::VolumeSummary left = need(volume_->summary());
    require(left.bytes + left.stored_bytes + left.history_bytes + left.snapshots == 0,
            fmt::format("the counters have leaked: {} live, {} stored and {} history bytes, and {} snapshots",
                        left.bytes, left.stored_bytes, left.history_bytes, left.snapshots));
  }));
  require(need(metadata_->scan(keys::sessions(), keys::end_of(keys::sessions()), 1, kv::kLatest)).empty(),
          "a session has leaked");
  // Beside the root there may be the volume's counters, ticks, spare names for objects, and the marks of
  // ended sessions.
  const std::string all(1, keys::kSchema);
  for (const kv::Version version : {kv::kLatest, midway}) {
    for (const kv::Row& row : need(metadata_->scan(all, keys::end_of(all), kAllRows, version))) {
      require(row.key == keys::inode(kRootInode) || row.key == keys::quota(kVolumeQuota) ||
                  std::string_view("btxz").contains(row.key[1]),
              "a record has leaked: " + printable(row.key));
    }
  }
  for (const auto& entry : std::filesystem::recursive_directory_iterator(folder_)) {
    require(entry.is_directory() || entry.path().parent_path() == folder_,
            "an object has leaked: " + entry.path().string());
  }
}

}  // namespace hither::simulation
