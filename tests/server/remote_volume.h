#pragma once

// A whole volume, with its threads, on a store that acts like a bucket and connections that the test plays.

#include <condition_variable>
#include <thread>

#include "base/thread_pool.h"
#include "proto/bucket.pb.h"
#include "server/upkeep_fixture.h"

namespace hither::server {

inline constexpr auto kLongestWait = 20s;

inline void await(const std::function<bool()>& condition) {
  for (const Instant deadline = BootClock::now() + kLongestWait; !condition();
       std::this_thread::sleep_for(1ms)) {
    ASSERT_LT(BootClock::now(), deadline);
  }
}

/// Its URLs are the objects' names, which a client hands to `real`.
struct FakeBucket final : object::Store {
  Result<void> put(const std::string& name, std::span<const std::string_view> parts) override {
    ++puts;
    HITHER_TRY(reach());
    HITHER_TRY(real->put(name, parts));
    if (loses_next_reply.exchange(false)) {
      orphan = name;
      return fail(object::kUnavailable);
    }
    return {};
  }
  Result<std::string> get(const std::string& name, std::uint64_t offset, std::size_t length) override {
    ++gets;
    HITHER_TRY(reach());
    bytes_read += length;
    return real->get(name, offset, length);
  }
  Result<void> remove(const std::string& name) override {
    HITHER_TRY(reach());
    return real->remove(name);
  }
  Result<std::uint64_t> free_bytes() override { return 1024 * kGiB; }
  [[nodiscard]] bool is_remote() const override { return true; }
  std::optional<object::Presigned> presign_get(const std::string& name,
                                               std::chrono::seconds /*lifetime*/) override {
    return object::Presigned{.url = name};
  }
  std::optional<object::Presigned> presign_put(const std::string& name, std::uint64_t /*length*/,
                                               std::string_view /*sha256*/,
                                               std::chrono::seconds lifetime) override {
    return presign_get(name, lifetime);
  }

  [[nodiscard]] bool holds(const std::string& name) const { return real->get(name, 0, 0).has_value(); }
  void write(const std::string& name, std::string_view bytes) const {
    must(real->remove(name));
    must(real->put(name, {&bytes, 1}));
  }

  Result<void> reach() {
    refusals += down ? 1 : 0;
    return down ? fail(object::kUnavailable, "the bucket is down") : Result<void>();
  }

  std::unique_ptr<object::Store> real = object::make_memory_store();
  std::atomic<bool> down = false;
  std::atomic<bool> loses_next_reply = false;
  std::string orphan;
  std::atomic<int> puts = 0;
  std::atomic<int> gets = 0;
  std::atomic<int> refusals = 0;
  std::atomic<std::size_t> bytes_read = 0;
};

class LiveLink final : public net::Connection {
 public:
  explicit LiveLink(net::Peer peer, ThreadPool& network) : peer_(std::move(peer)), network_(network) {}

  void start(Callbacks callbacks) override { *callbacks_ = std::move(callbacks); }
  void send(net::Frame frame) override {
    const std::scoped_lock lock(mutex_);
    frames_.push_back(std::move(frame));
    arrived_.notify_all();
  }
  void close() override {
    if (!closed_.exchange(true)) {
      network_.post([callbacks = callbacks_] { std::exchange(*callbacks, {}).on_close({}); });
    }
  }
  void set_paused(bool /*paused*/) override {}
  [[nodiscard]] Instant last_heard() const override { return {}; }
  [[nodiscard]] const net::Peer& peer() const override { return peer_; }

  /// Returns the request's id.
  std::uint64_t ask(net::Frame frame) {
    frame.request_id = ++requests_;
    network_.post([callbacks = callbacks_, frame = std::move(frame)]() mutable {
      if (callbacks->on_frame) {
        callbacks->on_frame(std::move(frame));
      }
    });
    return requests_;
  }

  Result<net::Frame> reply(std::uint64_t request, Duration patience = kLongestWait) {
    std::unique_lock lock(mutex_);
    const auto find = [&] { return std::ranges::find(frames_, request, &net::Frame::request_id); };
    if (!arrived_.wait_for(lock, patience, [&] { return find() != frames_.end(); })) {
      return fail(kWaiting);
    }
    return find()->is_failure ? fail(net::failure_in(*find())) : Result<net::Frame>(*find());
  }

  template <typename Message = proto::Digests>
  Result<Message> call(net::Frame frame) {
    HITHER_ASSIGN(const net::Frame answer, reply(ask(std::move(frame))));
    return net::parse<Message>(answer);
  }

  [[nodiscard]] bool is_closed() const { return closed_; }

 private:
  const net::Peer peer_;
  ThreadPool& network_;
  std::shared_ptr<Callbacks> callbacks_ = std::make_shared<Callbacks>();
  std::atomic<bool> closed_ = false;
  std::uint64_t requests_ = 0;
  std::mutex mutex_;
  std::condition_variable arrived_;
  std::vector<net::Frame> frames_;
};

/// `content` as a stored chunk, whose frames' checksums fit the name of `claimed`.
inline std::string stored_as(const std::string& content, const std::string& claimed) {
  return chunk::encode(content, chunk::Digest::of(claimed), chunk::Compression::kNone);
}

inline proto::Digests digests_of(const std::string& content) {
  proto::Digests digests;
  digests.add_digests(digest_of(content));
  return digests;
}

inline net::Frame putting(const std::vector<std::string>& contents) {
  proto::PutChunks request;
  std::string payload;
  for (const std::string& content : contents) {
    const std::string stored = stored_as(content, content);
    proto::CarriedChunk& carried = *request.add_chunks();
    carried.set_digest(digest_of(content));
    carried.set_stored_length(static_cast<std::uint32_t>(stored.size()));
    payload += stored;
  }
  return net::make_frame(proto::VERB_PUT_CHUNKS, request, payload);
}

/// One frame of each.
inline net::Frame getting(const std::vector<std::string>& contents, std::uint32_t frame = 0) {
  proto::GetChunks request;
  for (const std::string& content : contents) {
    proto::FrameRun& run = *request.add_runs();
    run.set_digest(digest_of(content));
    run.set_first(frame);
    run.set_count(1);
  }
  return net::make_frame(proto::VERB_GET_CHUNKS, request);
}

/// Ann has a session, and holds the root and `file`. Eve has only a connection.
struct RemoteVolume : testing::Test {
  void SetUp() override { open(); }

  void open() {
    volume.reset();
    options.calendar = [this] {
      return std::chrono::system_clock::now() + std::chrono::hours(hours_passed.load());
    };
    options.tenure_is_fresh = [this] { return tenure_is_fresh.load(); };
    volume = must(open_chunked_volume(metadata, bucket, options));
    eve = dial({.client = "eve"});
    ann = dial({.client = "ann"});
    if (file == kNoInode) {
      open_session(*ann, writer);
      must(ann->call<proto::Grant>(acquisition({want(kRoot, LEASE_EXCLUSIVE)})));
      file = writer.new_inode();
      must(ann->call<proto::Committed>(writer.batch({op::create(kRoot, "file", file)})));
    }
  }

  std::shared_ptr<LiveLink> dial(net::Peer peer) {
    auto link = std::make_shared<LiveLink>(std::move(peer), network);
    volume->attach(link, [](net::Connection&, const net::Frame&) {});
    return link;
  }

  static void open_session(LiveLink& link, Actor& actor) {
    proto::OpenSession request;
    request.set_secret(actor.name);
    actor.opened = must(link.call<proto::SessionOpened>(net::make_frame(proto::VERB_OPEN_SESSION, request)));
  }

  /// Ann writes `content`, and carries it or only names it.
  Result<proto::Committed> commit(const std::string& content, bool carried) {
    auto reply = ann->call<proto::Committed>(writer.batch({write(file, 0, content)}, carried ? content : ""));
    writer.batches -= reply ? 0 : 1;
    return reply;
  }

  static Result<std::string> reserve(LiveLink& link, std::size_t length) {
    proto::ReserveObject request;
    request.set_length(static_cast<std::uint32_t>(length));
    request.set_sha256(std::string(32, 's'));
    HITHER_ASSIGN(const auto reserved,
                  link.call<proto::ObjectReserved>(net::make_frame(proto::VERB_RESERVE_OBJECT, request)));
    return reserved.put().url();
  }

  static Result<proto::Digests> announce(LiveLink& link, const std::string& object,
                                         const std::string& claimed, std::size_t stored_length,
                                         std::size_t plain_length) {
    proto::AnnounceObject request;
    request.set_object(object);
    request.add_chunks()->set_digest(digest_of(claimed));
    request.mutable_chunks(0)->set_stored_length(static_cast<std::uint32_t>(stored_length));
    request.add_plain_lengths(static_cast<std::uint32_t>(plain_length));
    return link.call(net::make_frame(proto::VERB_ANNOUNCE_OBJECT, request));
  }

  /// Straight to the bucket, under the name of `claimed`. Returns the object.
  Result<std::string> upload(LiveLink& link, const std::string& content, const std::string& claimed) const {
    const std::string stored = stored_as(content, claimed);
    HITHER_ASSIGN(std::string object, reserve(link, stored.size()));
    bucket->write(object, stored);
    HITHER_TRY(announce(link, object, claimed, stored.size(), content.size()));
    return object;
  }

  bool is_missing(const std::string& content) const {
    return !must(ann->call(net::make_frame(proto::VERB_FIND_CHUNKS, digests_of(content)))).digests().empty();
  }

  /// The first frame through the server, or nothing if it cannot read it.
  std::string read(const std::string& content) const {
    const std::string frames = must(ann->reply(ann->ask(getting({content})))).payload;
    const chunk::FrameRun run{chunk::Digest::of(content), static_cast<std::uint32_t>(content.size()), 0, 1};
    return frames.empty() ? "" : must(chunk::decode(frames, run)).front();
  }

  /// As the index has it, once all that has been noted is committed.
  proto::ChunkLocation location_of(const std::string& content) const {
    must(volume->configure({}));
    return must(RowWalk{.store = *metadata, .progress = progress}.read<proto::ChunkLocation>(
        keys::chunk(digest_of(content))));
  }

  void collect() const { must(volume->collect({.grace = 0s}, progress)); }
  proto::CheckReport check(CheckOptions how = {.verify_data = true}) const {
    return must(volume->check(how, progress));
  }

  const Progress progress = [](std::string_view) { return Result<void>(); };
  const std::shared_ptr<kv::Store> metadata = kv::make_memory_store();
  const std::shared_ptr<FakeBucket> bucket = std::make_shared<FakeBucket>();
  std::atomic<int> hours_passed = 0;
  std::atomic<bool> tenure_is_fresh = true;
  VolumeOptions options{.name = "test", .retention = 0s};
  ThreadPool network{1};
  std::shared_ptr<LiveLink> ann;
  std::shared_ptr<LiveLink> eve;
  Actor writer{.name = "ann"};
  InodeId file = kNoInode;
  std::unique_ptr<Volume> volume;
};

}  // namespace hither::server
