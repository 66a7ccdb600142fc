#include "client/server_finder.h"

#include <algorithm>
#include <list>
#include <thread>

#include "client/channel.h"
#include "net/messages.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;

constexpr Duration kHeadStart = 300ms;
constexpr Duration kRepeatGap = 100ms;
constexpr Duration kLookGap = 20ms;

/// Enough for a cluster to replace a dead server.
constexpr Duration kSearchPatience = 8s;
constexpr std::size_t kMostAttempts = 64;

/// What a server of our authority has said first.
struct Answer {
  net::Line line;
  Result<proto::Admission> admission;
  std::string greeting;

  [[nodiscard]] bool is_final() const {
    return admission ? !admission->elsewhere() : admission.error().code != EAGAIN;
  }

  Result<Admitted> take() {
    HITHER_TRY(admission);
    return Admitted{
        .line = std::move(line), .admission = *std::move(admission), .greeting = std::move(greeting)};
  }
};

Result<Answer> hear(net::Line line) {
  HITHER_ASSIGN(const net::Frame first, line.receive());
  return Answer{.line = std::move(line), .admission = net::parse<proto::Admission>(first)};
}

/// Nothing unless the server has simply let the client in, and then greeted it.
std::optional<Answer> hear_with_greeting(net::Line line) {
  Result<Answer> answer = hear(std::move(line));
  if (!answer || !answer->admission || answer->admission->elsewhere() || answer->admission->should_renew()) {
    return std::nullopt;
  }
  Result<net::Frame> reply = answer->line.receive();
  if (!reply || reply->is_failure || reply->verb != proto::VERB_GREET) {
    return std::nullopt;
  }
  answer->greeting = std::move(reply->message);
  return *std::move(answer);
}

Result<Answer> knock(net::Carriers& carriers, const net::Address& address, const net::TlsContext& context,
                     net::WallTime now, const std::stop_token& stop) {
  net::Frame greet = make_greet();
  greet.request_id = 1;
  HITHER_ASSIGN(net::Line line, carriers.open(address, context, now, stop, greet));
  if (!line.has_asked()) {
    return hear(std::move(line));
  }
  if (std::optional<Answer> answer = hear_with_greeting(std::move(line))) {
    return *std::move(answer);
  }
  HITHER_ASSIGN(net::Line plain, carriers.open(address, context, now, stop));
  return hear(std::move(plain));
}

}  // namespace

class ServerFinder::Search {
 public:
  Search(ServerFinder& finder, const net::TlsContext& context, net::WallTime now)
      : finder_(finder), context_(context), now_(now) {}
  Search(const Search&) = delete;
  Search& operator=(const Search&) = delete;

  ~Search() {
    // NOLINTNEXTLINE(misc-const-correctness): the standard's request_stop() is not const.
    for (Attempt& attempt : attempts_) {
      if (&attempt != winner_) {
        attempt.stop.request_stop();
      }
    }
  }

  Result<Admitted> run(const std::vector<net::Address>& known) {
    const Instant deadline = BootClock::now() + kSearchPatience;
    std::unique_lock lock(finder_.mutex_);
    start(attempt_at(finder_.holder_.value_or(known.front())));
    finds_ = finder_.finds_;
    for (const net::Address& address : known) {
      attempt_at(address);
    }
    while (true) {
      for (Attempt& attempt : attempts_) {
        std::optional<Result<Answer>> outcome = std::exchange(attempt.outcome, std::nullopt);
        if (outcome && *outcome && (*outcome)->is_final()) {
          return win(attempt, **outcome);
        }
        if (outcome) {
          note(attempt, *outcome);
        }
      }
      if (BootClock::now() > deadline || !start_more()) {
        return give_up();
      }
      finder_.changed_.wait_for(lock, kLookGap);
    }
  }

 private:
  struct Attempt {
    net::Address address;
    Instant started_at;  ///< The epoch if it has not been tried.
    bool running = false;
    bool answered = false;  ///< The last time, by a server without the volume.
    std::optional<Result<Answer>> outcome;
    std::optional<Error> failure;
    std::stop_source stop;
    std::jthread thread;
  };

  Attempt& attempt_at(const net::Address& address) {
    const auto found = std::ranges::find(attempts_, address, &Attempt::address);
    if (found != attempts_.end()) {
      return *found;
    }
    if (attempts_.size() < kMostAttempts) {
      attempts_.emplace_back().address = address;
    }
    return attempts_.back();
  }

  void start(Attempt& attempt) {
    if (std::exchange(attempt.running, true)) {
      return;
    }
    attempt.started_at = BootClock::now();
    next_start_ = attempt.started_at + kHeadStart;
    attempt.thread = std::jthread([this, &attempt] {
      Result<Answer> outcome =
          knock(finder_.carriers_, attempt.address, context_, now_, attempt.stop.get_token());
      const std::scoped_lock lock(finder_.mutex_);
      attempt.outcome = std::move(outcome);
      finder_.changed_.notify_all();
    });
  }

  Result<Admitted> win(const Attempt& attempt, Answer& answer) {
    winner_ = &attempt;
    if (answer.admission) {
      finder_.holder_ = attempt.address;
      ++finder_.finds_;
      finder_.changed_.notify_all();
    }
    return answer.take();
  }

  void note(Attempt& attempt, const Result<Answer>& outcome) {
    attempt.running = false;
    attempt.answered = outcome.has_value();
    next_start_ = {};
    if (!outcome) {
      attempt.failure = outcome.error();
      return;
    }
    const proto::Admission admission = outcome->admission.value_or(proto::Admission());
    for (const net::Address& address : servers_in(admission)) {
      attempt_at(address);
    }
    if (const Result<net::Address> holder = net::parse_address(admission.holder());
        holder && !admission.holder().empty()) {
      if (Attempt& next = attempt_at(*holder); next.started_at == Instant()) {
        start(next);
      }
    }
  }

  /// False if nothing is left to try, or to wait for.
  bool start_more() {
    if (std::exchange(finds_, finder_.finds_) != finder_.finds_ && finder_.holder_) {
      start(attempt_at(*finder_.holder_));
    }
    const Instant now = BootClock::now();
    const bool has_hope = std::ranges::any_of(attempts_, &Attempt::answered);
    Attempt& next = *std::ranges::min_element(
        attempts_, {}, [](const Attempt& one) { return std::pair(one.running, one.started_at); });
    if (next.started_at == Instant()) {
      if (now >= next_start_) {
        start(next);
      }
      return true;
    }
    if (has_hope && !next.running && now >= finder_.next_repeat_) {
      finder_.next_repeat_ = now + kRepeatGap;
      start(next);
    }
    return has_hope || std::ranges::any_of(attempts_, &Attempt::running);
  }

  [[nodiscard]] Failure give_up() const {
    if (std::ranges::any_of(attempts_, &Attempt::answered)) {
      return fail(
          EAGAIN,
          "no server of the cluster is serving the volume just now; try again, or ask its operator to "
          "check the servers and their database");
    }
    // A stranger at one address is no refusal, while another address may yet be ours.
    Error chosen{.code = ETIMEDOUT,
                 .message = "no server answers; check the link, and that 'hither serve' is running"};
    int best = 0;
    for (const Attempt& attempt : attempts_) {
      const Error failure = attempt.failure.value_or(chosen);
      const int rank =
          1 + static_cast<int>(failure.code != EACCES) + static_cast<int>(failure.code == EKEYEXPIRED);
      if (rank > best) {
        best = rank;
        chosen = failure;
      }
    }
    return fail(chosen);
  }

  ServerFinder& finder_;
  const net::TlsContext& context_;
  const net::WallTime now_;
  std::uint64_t finds_ = 0;
  Instant next_start_;
  const Attempt* winner_ = nullptr;  ///< Its line is still of use, so it is not stopped.
  std::list<Attempt> attempts_;
};

Result<Admitted> ServerFinder::find(const std::vector<net::Address>& known, const net::TlsContext& context,
                                    net::WallTime now) {
  if (known.size() == 1) {
    HITHER_ASSIGN(Answer answer, knock(carriers_, known.front(), context, now, {}));
    if (answer.is_final()) {
      return answer.take();
    }
  }
  return Search(*this, context, now).run(known);
}

std::vector<net::Address> servers_in(const proto::Admission& admission) {
  std::vector<net::Address> servers;
  for (const std::string& text : admission.servers()) {
    if (Result<net::Address> address = net::parse_address(text)) {
      servers.push_back(*std::move(address));
    }
  }
  return servers;
}

}  // namespace hither::client
