#pragma once

// The coordinator on memory stores, with connections that only record and a clock that the test moves.

#include <atomic>

#include "chunk/samples.h"
#include "chunk/stored_chunk.h"
#include "fs/operations.h"
#include "kv/memory_store.h"
#include "net/messages.h"
#include "object/memory_store.h"
#include "server/chunked/coordinator.h"
#include "server/sessions/keys.h"
#include "support/expect.h"

namespace hither::server {

namespace op = operations;
using namespace std::chrono_literals;
using proto::LEASE_EXCLUSIVE;
using proto::LEASE_NONE;
using proto::LEASE_SHARED;

inline constexpr auto kLeaseTime = 30s;
inline constexpr InodeId kRoot = kRootInode;
inline constexpr std::uint64_t kSpan = 64 * kMiB;

/// What a request that has had no reply reads as.
inline constexpr int kWaiting = EINPROGRESS;

/// A connection that keeps what is sent on it.
struct Recorder : net::Connection {
  void start(Callbacks /*callbacks*/) override {}
  void send(net::Frame frame) override { frames.push_back(std::move(frame)); }
  void close() override { closed = true; }
  void set_paused(bool /*paused*/) override {}
  [[nodiscard]] Instant last_heard() const override { return {}; }
  [[nodiscard]] const net::Peer& peer() const override { return identity; }

  net::Peer identity;
  std::vector<net::Frame> frames;
  bool closed = false;
};

struct FaultyStore final : kv::Store {
  enum class Fault : std::uint8_t { kNone, kReads, kBeforeCommit, kAfterCommit };

  Result<kv::Epoch> begin_epoch() override { return real->begin_epoch(); }
  [[nodiscard]] bool is_remote() const override { return remote; }
  Result<kv::Version> latest_version() override { return real->latest_version(); }
  Result<std::optional<kv::Value>> get(std::string_view key, kv::Version at) override {
    HITHER_TRY(count_read());
    return fault == Fault::kReads ? fail(EIO) : real->get(key, at);
  }
  Result<std::vector<std::optional<kv::Value>>> get_many(std::span<const std::string> keys,
                                                         kv::Version at) override {
    HITHER_TRY(count_read());
    return real->get_many(keys, at);
  }
  Result<std::vector<kv::Row>> scan(std::string_view begin, std::string_view end, std::size_t limit,
                                    kv::Version at) override {
    HITHER_TRY(count_read());
    return real->scan(begin, end, limit, at);
  }
  Result<kv::Version> commit(kv::Epoch epoch, std::span<const kv::Mutation> batch) override {
    const Result<kv::Version> done = fault == Fault::kBeforeCommit ? fail(EIO) : real->commit(epoch, batch);
    return fault == Fault::kAfterCommit ? fail(EIO) : done;
  }
  Result<kv::Pruning> prune(kv::Epoch epoch, const kv::Kept& kept, kv::Pruning so_far,
                            std::size_t limit) override {
    return real->prune(epoch, kept, so_far, limit);
  }

  Result<void> count_read() { return ++reads == failing_read ? fail(EAGAIN) : Result<void>(); }

  std::unique_ptr<kv::Store> real = kv::make_memory_store();
  Fault fault = Fault::kNone;
  bool remote = false;
  std::atomic<std::size_t> reads = 0;
  std::size_t failing_read = 0;  ///< By its number among `reads`.
};

/// A client, played by the test.
struct Actor {
  InodeId new_inode() { return InodeId{opened.inodes().begin() + inodes_made++}; }

  /// The next batch. It carries `content` as a chunk, unless that is empty.
  net::Frame batch(const std::vector<proto::Operation>& operations, const std::string& content = {}) {
    proto::Commit commit;
    commit.set_batch(++batches);
    commit.add_covers()->set_begin(last_operation + 1);
    for (const proto::Operation& operation : operations) {
      (*commit.add_operations() = operation).set_id(++last_operation);
    }
    commit.mutable_covers(0)->set_end(last_operation + 1);
    std::string stored;
    if (!content.empty()) {
      const auto digest = chunk::Digest::of(content);
      stored = chunk::encode(content, digest, chunk::Compression::kNone);
      commit.add_chunks()->set_digest(std::string(digest.view()));
      commit.mutable_chunks(0)->set_stored_length(static_cast<std::uint32_t>(stored.size()));
    }
    return net::make_frame(proto::VERB_COMMIT, commit, stored);
  }

  template <typename Message = proto::Grant>
  [[nodiscard]] Result<Message> reply(std::uint64_t request) const {
    const auto found = std::ranges::find(link->frames, request, &net::Frame::request_id);
    return found == link->frames.end() ? fail(kWaiting) : net::parse<Message>(*found);
  }

  /// What has been recalled since the last call.
  [[nodiscard]] std::vector<proto::Lowering> take_recalls() const {
    std::vector<proto::Lowering> recalled;
    std::erase_if(link->frames, [&](const net::Frame& frame) {
      if (frame.verb == proto::VERB_RECALL) {
        const auto recall = must(net::parse<proto::Recall>(frame));
        recalled.insert(recalled.end(), recall.leases().begin(), recall.leases().end());
      }
      return frame.verb == proto::VERB_RECALL;
    });
    return recalled;
  }

  std::string name;
  bool read_only = false;
  std::string folder = "/";
  std::shared_ptr<Recorder> link;
  proto::SessionOpened opened;
  std::uint64_t batches = 0;
  std::uint64_t last_operation = 0;
  std::uint64_t inodes_made = 0;
};

inline proto::Want want(InodeId inode, LeaseMode mode = LEASE_SHARED) {
  proto::Want wanted;
  wanted.set_inode(raw(inode));
  wanted.set_mode(mode);
  return wanted;
}

inline net::Frame acquisition(const std::vector<proto::Want>& wants) {
  proto::Acquire request;
  request.mutable_wants()->Add(wants.begin(), wants.end());
  return net::make_frame(proto::VERB_ACQUIRE, request);
}

inline proto::Lease lease_in(const proto::Grant& grant, InodeId inode) {
  const auto found = std::ranges::find(grant.leases(), raw(inode), &proto::Lease::inode);
  return found == grant.leases().end() ? proto::Lease() : *found;
}

inline proto::Operation write(InodeId file, std::uint64_t offset, const std::string& content) {
  return op::write(file, offset, content.size(), chunk::Digest::of(content).view());
}

inline proto::Pin pin_of(InodeId inode, bool locked = false) {
  proto::Pin pin;
  pin.set_inode(raw(inode));
  if (locked) {
    pin.add_locks()->set_exclusive(true);
  }
  return pin;
}

inline proto::Command at(const std::string& path) {
  proto::Command command;
  command.mutable_place()->set_path(path);
  return command;
}

inline proto::Command cloning(const std::string& from, const std::string& to) {
  proto::Command command = at(to);
  command.mutable_clone_from()->set_path(from);
  return command;
}

/// Starts with Ann holding the root and `file`, which she made, exclusively. Bob holds nothing.
struct Coordination : testing::Test {
  void SetUp() override {
    must(restart());
    must(connect(ann));
    must(connect(bob));
    acquire(ann, want(kRoot, LEASE_EXCLUSIVE));
    file = ann.new_inode();
    must(commit(ann, {op::create(kRoot, "file", file)}));
  }

  Result<void> restart() {
    HITHER_ASSIGN(
        coordinator,
        Coordinator::open(
            store, chunks,
            {.name = "test",
             .lease_time = kLeaseTime,
             .retention = retention,
             .warden = warden,
             .audit = audit,
             .calendar =
                 [this] { return std::chrono::system_clock::time_point(std::chrono::seconds(wall_s)); }},
            now));
    return {};
  }

  void pass(Duration time) {
    coordinator->begin_group(now += time);
    must(coordinator->finish_group());
  }

  /// Into the current group. Returns the request's id.
  std::uint64_t hand_over(const Actor& actor, net::Frame frame) {
    frame.request_id = ++requests;
    coordinator->handle(actor.link, std::move(frame));
    return requests;
  }

  /// As a group of its own.
  std::uint64_t send(const Actor& actor, net::Frame frame) {
    const std::uint64_t request = hand_over(actor, std::move(frame));
    pass(0s);
    return request;
  }

  Result<void> connect(Actor& actor, const std::vector<proto::Pin>& pins = {}) {
    proto::OpenSession request;
    request.set_secret(actor.name);
    request.set_resume(actor.link != nullptr);
    request.mutable_pins()->Add(pins.begin(), pins.end());
    actor.link = std::make_shared<Recorder>();
    actor.link->identity = {
        .client = actor.name, .name = actor.name, .folder = actor.folder, .read_only = actor.read_only};
    const std::uint64_t sent = send(actor, net::make_frame(proto::VERB_OPEN_SESSION, request));
    HITHER_ASSIGN(actor.opened, actor.reply<proto::SessionOpened>(sent));
    return {};
  }

  void recover(Actor& actor, const std::vector<proto::Pin>& pins = {}) {
    must(connect(actor, pins));
    EXPECT_TRUE(actor.opened.must_recover());
    proto::Recovered request;
    request.mutable_pins()->Add(pins.begin(), pins.end());
    send(actor, net::make_frame(proto::VERB_RECOVERED, request));
  }

  /// Returns how long the leases now hold.
  std::uint32_t beat_ms(const Actor& actor) {
    return must(actor.reply<proto::Vitals>(send(actor, net::make_frame(proto::VERB_HEARTBEAT)))).valid_ms();
  }

  /// Lets everyone else's leases run out.
  void outlast_others(const Actor& actor) {
    pass(kLeaseTime);
    beat_ms(actor);
    pass(1ms);
  }

  std::uint64_t ask(const Actor& actor, InodeId inode, LeaseMode mode = LEASE_SHARED) {
    return send(actor, acquisition({want(inode, mode)}));
  }
  proto::Grant acquire(const Actor& actor, const proto::Want& wanted) {
    return must(actor.reply(send(actor, acquisition({wanted}))));
  }
  proto::Lease look_at(const Actor& actor, InodeId inode) {
    return lease_in(acquire(actor, want(inode)), inode);
  }

  /// Answers every recall, and returns how many there were.
  std::size_t give_back(const Actor& actor, const std::vector<proto::Pin>& pins = {}) {
    const std::vector<proto::Lowering> recalled = actor.take_recalls();
    proto::Release release;
    release.mutable_leases()->Add(recalled.begin(), recalled.end());
    release.mutable_pins()->Add(pins.begin(), pins.end());
    send(actor, net::make_frame(proto::VERB_RELEASE, release));
    return recalled.size();
  }

  Result<proto::Committed> commit(const Actor& actor, const net::Frame& batch) {
    return actor.reply<proto::Committed>(send(actor, batch));
  }
  Result<proto::Committed> commit(Actor& actor, const std::vector<proto::Operation>& operations,
                                  const std::string& content = {}) {
    return commit(actor, actor.batch(operations, content));
  }

  /// Returns how many flushes were asked of the actor.
  std::size_t answer_flushes(const Actor& actor, bool failed = false) {
    std::vector<proto::Flush> asked;
    std::erase_if(actor.link->frames, [&](const net::Frame& frame) {
      if (frame.verb == proto::VERB_FLUSH) {
        asked.push_back(must(net::parse<proto::Flush>(frame)));
      }
      return frame.verb == proto::VERB_FLUSH;
    });
    for (proto::Flush& flush : asked) {
      flush.set_failed(failed);
      send(actor, net::make_frame(proto::VERB_FLUSH, flush));
    }
    return asked.size();
  }

  bool is_stored(const std::string& key) const { return must(store.real->get(key, kv::kLatest)).has_value(); }
  kv::Version version() { return must(store.latest_version()); }

  /// Ann keeps `file` open, with content, and Bob removes it.
  void unlink_under_ann() {
    must(commit(ann, {write(file, 0, "kept")}, "kept"));
    const auto both = send(bob, acquisition({want(kRoot, LEASE_EXCLUSIVE), want(file, LEASE_EXCLUSIVE)}));
    give_back(ann, {pin_of(file)});
    proto::Operation removal = op::remove(kRoot, "file", file);
    *removal.mutable_remove()->mutable_victim()->mutable_generation() =
        lease_in(must(bob.reply(both)), file).record().generation();
    EXPECT_EQ(must(commit(bob, {removal})).conflicts_size(), 0);
  }

  std::shared_ptr<Warden> warden = std::make_shared<Warden>();
  audit::Recorder audit;
  FaultyStore store;
  std::unique_ptr<object::Store> objects = object::make_memory_store();
  ChunkStore chunks{store, *objects};
  Instant now{1h};
  std::int64_t wall_s = 1'000'000;
  std::chrono::seconds retention{0};
  std::unique_ptr<Coordinator> coordinator;
  std::uint64_t requests = 0;
  Actor ann{.name = "ann"};
  Actor bob{.name = "bob"};
  Actor cat{.name = "cat"};
  InodeId file{};
};

}  // namespace hither::server
