#include "client/bucket_gate.h"

#include <future>

#include "base/log.h"
#include "net/messages.h"
#include "proto/bucket.pb.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;

constexpr unsigned kReaders = 12;
constexpr unsigned kWriters = 12;

// One attempt each: the server is the retry.
constexpr s3::Patience kPatience{.stall_time = 4s, .retry_time = 0s};
constexpr s3::Patience kPatienceAtFirst{.stall_time = 1500ms, .retry_time = 0s};

constexpr Duration kFirstRest = 2s;
constexpr Duration kLongestRest = 5min;

/// After so long without a failure, the earlier ones are forgotten.
constexpr Duration kGoodSpell = 1min;
constexpr Duration kSignOfLifeGap = 250ms;

std::vector<std::string> headers_of(const proto::SignedRequest& request) {
  return {request.headers().begin(), request.headers().end()};
}

}  // namespace

BucketGate::BucketGate(AskServer ask)
    : ask_(std::move(ask)), transfers_(kPatience), watcher_([this] { watch(); }) {}

void BucketGate::when_known(Job job) {
  std::unique_lock lock(mutex_);
  if (!known_) {
    awaiting_probe_.push_back(std::move(job));
    return;
  }
  const Pass pass = pass_;
  lock.unlock();
  job(pass);
}

void BucketGate::start_read(Job job) { start(readers_, std::move(job)); }

void BucketGate::start_upload(Job job) {
  ++uploads_;
  start(writers_, [this, job = std::move(job)](const Pass& pass) {
    job(pass);
    --uploads_;
  });
}

void BucketGate::start(std::optional<ThreadPool>& pool, Job job) {
  std::unique_lock lock(mutex_);
  if (pass_ && pool) {
    pool->post([pass = pass_, job = std::move(job)] { job(*pass ? nullptr : pass); });
    return;
  }
  lock.unlock();
  job(nullptr);
}

Result<std::string> BucketGate::get(const Pass& pass, const proto::SignedRequest& request,
                                    std::uint64_t offset, std::size_t length) {
  Result<std::string> got = transfers_.get(request.url(), headers_of(request), offset, length, pass.get());
  if (!got && got.error().code == s3::kUnavailable) {
    shut(pass, got.error());
  }
  return got;
}

Result<void> BucketGate::put(const Pass& pass, const proto::SignedRequest& request, std::string_view bytes) {
  Result<void> stored = transfers_.put(request.url(), headers_of(request), {&bytes, 1}, pass.get());
  if (!stored) {
    shut(pass, stored.error());
  }
  return stored;
}

void BucketGate::ask(net::Frame frame, std::function<void(Result<net::Frame>)> on_reply) const {
  ask_(std::move(frame), 0, std::move(on_reply));
}

Result<net::Frame> BucketGate::exchange(net::Frame frame) const {
  const auto promise = std::make_shared<std::promise<Result<net::Frame>>>();
  auto reply = promise->get_future();
  ask(std::move(frame), [promise](Result<net::Frame> got) { promise->set_value(std::move(got)); });
  return reply.get();
}

void BucketGate::shut(const Pass& pass, const Error& cause) {
  const std::scoped_lock lock(mutex_);
  if (pass_ && pass_ == pass) {
    log::warn("chunks go through the server for now, since the bucket fails: {}", cause.describe());
    *std::exchange(pass_, nullptr) = true;
    open_ = false;
    changed_.notify_all();
  }
}

void BucketGate::stop() {
  {
    const std::scoped_lock lock(mutex_);
    stopping_ = true;
    open_ = false;
    if (pass_) {
      *std::exchange(pass_, nullptr) = true;
    }
    changed_.notify_all();
  }
  watcher_ = {};
  for (std::optional<ThreadPool>* pool : {&readers_, &writers_}) {
    if (pool->has_value()) {
      (*pool)->finish();
    }
  }
}

void BucketGate::watch() {
  Duration rest = kFirstRest;
  for (bool is_first = true; probe(is_first); is_first = false) {
    const Instant began = BootClock::now();
    stay_open();
    rest = BootClock::now() > began + kGoodSpell ? kFirstRest : rest;
    std::unique_lock lock(mutex_);
    if (changed_.wait_for(lock, rest, [this] { return stopping_.load(); })) {
      return;
    }
    rest = std::min(2 * rest, kLongestRest);
  }
  settle(false);
}

Result<void> BucketGate::probe(bool is_first) {
  HITHER_ASSIGN(const net::Frame reply, exchange(net::make_frame(proto::VERB_LOCATE_CHUNKS)));
  HITHER_ASSIGN(const auto offer, net::parse<proto::LocatedChunks>(reply));
  takes_uploads_ = offer.takes_uploads();
  const Result<std::string> got = s3::Transfers(is_first ? kPatienceAtFirst : kPatience)
                                      .get(offer.probe().url(), headers_of(offer.probe()), 0, 1, &stopping_);
  const bool reached = !got && got.error().code == ENOENT;
  if (reached) {
    log::info("bulk data goes straight to and from the server's bucket");
  } else if (is_first && !stopping_) {
    log::info("chunks go through the server, since its bucket cannot be used from here: {}",
              got ? "something else answers in its place" : got.error().describe());
  }
  settle(reached);
  return {};
}

void BucketGate::settle(bool reached) {
  std::unique_lock lock(mutex_);
  if (reached && !stopping_) {
    pass_ = std::make_shared<s3::CancelFlag>(false);
    if (!readers_) {
      readers_.emplace(kReaders);
      writers_.emplace(kWriters);
    }
  }
  open_ = pass_ != nullptr;
  known_ = true;
  const Pass pass = pass_;
  const std::vector<Job> jobs = std::exchange(awaiting_probe_, {});
  lock.unlock();
  for (const Job& job : jobs) {
    job(pass);
  }
}

/// The server sees nothing of an upload to the bucket, and would take the leases of a client that seems idle.
void BucketGate::stay_open() {
  const auto unanswered = std::make_shared<std::atomic<bool>>(false);
  std::unique_lock lock(mutex_);
  while (!changed_.wait_for(lock, kSignOfLifeGap, [this] { return !pass_; })) {
    if (uploads_ != 0 && !unanswered->exchange(true)) {
      lock.unlock();
      ask(net::make_frame(proto::VERB_RESERVE_OBJECT),
          [unanswered](const Result<net::Frame>&) { *unanswered = false; });
      lock.lock();
    }
  }
}

}  // namespace hither::client
