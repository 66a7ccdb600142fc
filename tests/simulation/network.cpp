#include "simulation/network.h"

#include <deque>
#include <optional>

#include "net/messages.h"
#include "proto/commands.pb.h"
#include "simulation/require.h"

namespace hither::simulation {
namespace {

using namespace std::chrono_literals;

constexpr Duration kDialPatience = 6s;
constexpr Duration kTcpPatience = 60s;

std::string tamper_with(proto::Command command, Sabotage sabotage) {
  if (sabotage == Sabotage::kNoRequestId) {
    command.clear_request_id();
  } else if (sabotage == Sabotage::kCloneOfPresent &&
             command.clone_from().path().starts_with(".snapshots/")) {
    const std::string path = command.clone_from().path();
    command.mutable_clone_from()->set_path(path.substr(path.rfind('/')));
  } else if (sabotage == Sabotage::kNoRestore && command.has_restore_snapshot()) {
    command.set_flush(true);
  }
  return command.SerializeAsString();
}

}  // namespace

class Path::End final : public net::Connection, public std::enable_shared_from_this<End> {
 public:
  End(Path& path, net::Peer peer) : path_(path), peer_(std::move(peer)) {}

  void start(Callbacks callbacks) override {
    spawn(this_process(), [self = shared_from_this(), callbacks = std::move(callbacks)] {
      while (std::optional<net::Frame> frame = self->receive()) {
        callbacks.on_frame(*std::move(frame));
      }
      self->close();
      callbacks.on_close({.code = ECONNRESET});
    });
  }

  void send(net::Frame frame) override {
    if (closed_) {
      return;
    }
    unanswered_ |= severed_;
    if (frame.verb == proto::VERB_COMMAND && !frame.is_reply && path_.sabotage != Sabotage::kNone) {
      frame.message = tamper_with(need(net::parse<proto::Command>(frame)), path_.sabotage);
    }
    if (frame.verb == proto::VERB_FLUSH && path_.sabotage == Sabotage::kNoFlush) {
      expect(std::move(frame));
    } else if (frame.verb == proto::VERB_RECALL && path_.sabotage == Sabotage::kNoRecall) {
      proto::Release release;
      *release.mutable_leases() = need(net::parse<proto::Recall>(frame)).leases();
      expect(net::make_frame(proto::VERB_RELEASE, release));
    } else {
      other->expect(std::move(frame));
    }
  }

  void close() override {
    if (!std::exchange(closed_, true)) {
      wake(this);
      other->break_off(now());
    }
  }

  void set_paused(bool paused) override {
    paused_ = paused;
    wake(this);
  }

  net::Outflow outflow() override {
    const bool stuck = unanswered_ || (now() < path_.cut_until_ && !other->inbox_.empty());
    return stuck && !closed_ ? net::Outflow::kStalled : net::Outflow::kIdle;
  }

  [[nodiscard]] Instant last_heard() const override { return last_heard_; }
  [[nodiscard]] const net::Peer& peer() const override { return peer_; }
  [[nodiscard]] bool is_closed() const { return closed_; }

  /// Some of the frames on their way here are lost, and then, not before `when`, the connection ends.
  void break_off(Instant when) {
    if (!ending_) {
      inbox_.resize(random_below(inbox_.size() + 1));
      ending_ = when + path_.delay();
      wake(this);
    }
  }

  void sever() {
    severed_ = true;
    unanswered_ |= !other->inbox_.empty();
    break_off(now() + kTcpPatience);
  }

  void reset() {
    break_off(now());
    ending_ = std::min(*ending_, now() + path_.delay());
    wake(this);
  }

  std::shared_ptr<End> other;

 private:
  void expect(net::Frame frame) {
    if (!ending_) {
      inbox_.emplace_back(std::max(now(), path_.cut_until_) + path_.delay(), std::move(frame));
      wake(this);
    }
  }

  /// Nothing once the connection has ended.
  std::optional<net::Frame> receive() {
    while (!closed_) {
      const Instant due = inbox_.empty() ? ending_.value_or(Instant::max()) : inbox_.front().first;
      if (const Instant at = paused_ ? Instant::max() : std::max(due, path_.cut_until_); at > now()) {
        block(this, at);
      } else if (inbox_.empty()) {
        break;
      } else {
        net::Frame frame = std::move(inbox_.front().second);
        inbox_.pop_front();
        last_heard_ = now();
        return frame;
      }
    }
    return std::nullopt;
  }

  Path& path_;
  const net::Peer peer_;
  std::deque<std::pair<Instant, net::Frame>> inbox_;
  std::optional<Instant> ending_;
  Instant last_heard_ = now();
  bool closed_ = false;
  bool paused_ = false;
  bool severed_ = false;
  bool unanswered_ = false;
};

Path::Path(std::string client, const Port& port)
    : client_(std::move(client)), port_(port), latency_(100us + random_time(50ms)) {}

Duration Path::delay() const { return latency_ + random_time(one_in(50) ? 500ms : latency_); }

Result<std::shared_ptr<net::Connection>> Path::dial() {
  const Instant deadline = now() + kDialPatience;
  sleep(6 * latency_);
  while (now() < cut_until_ ||
         (port_.process != nullptr && port_.process->state != Process::State::kRunning)) {
    if (now() > deadline) {
      return fail(ETIMEDOUT);
    }
    sleep(300ms);
  }
  if (port_.process == nullptr) {
    return fail(ECONNREFUSED);
  }
  auto near = std::make_shared<End>(*this, net::Peer{.address = "server"});
  const auto far = std::make_shared<End>(*this, net::Peer{.address = client_, .client = client_});
  near->other = far;
  far->other = near;
  std::erase_if(ends_, [](const auto& end) { return end->is_closed() && end->other->is_closed(); });
  ends_.push_back(near);
  spawn(*port_.process, [accept = port_.accept, far] { accept(far); });
  return near;
}

void Path::cut(Duration time) { cut_until_ = std::max(cut_until_, now() + time); }

void Path::sever() {
  for (const auto& end : ends_) {
    end->sever();
    end->other->sever();
  }
}

void Path::reset() {
  for (const auto& end : std::exchange(ends_, {})) {
    end->reset();
    end->other->reset();
  }
}

void Path::reset_one() {
  if (!ends_.empty()) {
    const auto& end = ends_[random_below(ends_.size())];
    end->reset();
    end->other->reset();
  }
}

}  // namespace hither::simulation
