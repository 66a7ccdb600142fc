#include "kv/postgres_pool.h"

#include <thread>

#include "base/log.h"
#include "kv/postgres.h"

namespace hither::kv::postgres {
namespace {

constexpr auto kSlice = std::chrono::milliseconds(50);
constexpr Duration kFirstPause = std::chrono::milliseconds(5);
constexpr Duration kLongestPause = std::chrono::milliseconds(100);

// Each write is one statement, which takes no lock until all of it has arrived. But it commits only at the
// five bytes that follow it, and no time-out of PostgreSQL's runs in between. This ends the sessions of ours
// that are stuck just there, which rolls them back. An engine that lacks the view is no worse off.
constexpr Sql kEndStalled = R"(
  SELECT pg_terminate_backend(pid) FROM pg_stat_activity
  WHERE datname = current_database() AND usename = session_user AND state = 'active'
    AND wait_event = 'ClientRead' AND backend_xid IS NOT NULL AND query LIKE '%hither\_%'
    AND query_start < clock_timestamp() - interval '500 milliseconds')";

bool is_final(int code) {
  return code == ENOSPC || code == EIO || code == ESTALE || code == kWentBackInTime || code == kSwapLost ||
         code == kSwapUnknown;
}

std::string name_of(const Host& host) {
  const std::string& name = host.name.empty() ? host.address : host.name;
  return (name.empty() ? "the default host" : name) + (host.port.empty() ? "" : ":" + host.port);
}

std::string_view advice_for(int code) {
  switch (code) {
    case EACCES:
      return "check the user, the password and pg_hba.conf";
    case ENOENT:
      return "make the database with createdb";
    case EROFS:
      return "name the primary in the URL, or promote a standby";
    default:
      return "check that it is running and can be reached";
  }
}

}  // namespace

Result<Dialler::Dialled> Dialler::dial(const Wait& wait) {
  int code = EAGAIN;
  std::string reasons;
  const std::size_t first = first_;
  for (std::size_t step = 0; step < url_.hosts.size() && (step == 0 || BootClock::now() < wait.end); ++step) {
    const std::size_t host = (first + step) % url_.hosts.size();
    auto opened = Connection::open(url_, url_.hosts[host], wait);
    if (opened) {
      first_ = host;
      primary_ = host;
      return Dialled{.connection = *std::move(opened), .host = host};
    }
    const Error& error = opened.error();
    if (error.code == ETIMEDOUT) {
      first_ = (host + 1) % url_.hosts.size();
    }
    if (error.code == EACCES || error.code == ENOENT || (error.code == EROFS && url_.hosts.size() == 1)) {
      code = error.code;
    }
    reasons += url_.hosts.size() == 1
                   ? error.message
                   : fmt::format("{}{}: {}", step == 0 ? "" : ", ", name_of(url_.hosts[host]), error.message);
  }
  return fail(code == EROFS ? EAGAIN : code,
              fmt::format("cannot connect to {}: {}; {}", url_.shown, reasons, advice_for(code)));
}

void Dialler::suspect(std::size_t host) {
  first_.compare_exchange_strong(host, (host + 1) % url_.hosts.size());
}

Result<void> Pool::persist(const Work& work, Duration effort) {
  if (given_up_) {
    return fail(EAGAIN, fmt::format("{} does not answer, and this server is stopping", shown()));
  }
  const Instant end = BootClock::now() + limits_.patience + effort;
  Wait wait{.silence = limits_.silence + effort,
            .end = limits_.is_strict ? end : Instant::max(),
            .hurry = &hurried_};
  for (Duration pause = kFirstPause;; pause = std::min(2 * pause, kLongestPause)) {
    Result<void> done = try_once(work, wait);
    if (done && troubled_ && troubled_.exchange(false)) {
      log::info("{} answers again", shown());
    }
    if (done || is_final(done.error().code)) {
      return done;
    }
    // A strict call has no time for a second wait for a lock. Any other gets a second try however long the
    // first took, as when this process was frozen.
    const bool has_time = BootClock::now() + pause < end;
    const bool may_go_on =
        limits_.is_strict ? has_time && done.error().code != EBUSY : has_time || pause == kFirstPause;
    if (hurried_ || !may_go_on) {
      given_up_ = hurried_.load();
      return fail(EAGAIN, std::move(done).error().message);
    }
    if (done.error().code != EBUSY && !troubled_.exchange(true)) {
      log::warn("{}; trying again", done.error().message);
    }
    // The server may only be slow.
    wait.silence *= done.error().code == ETIMEDOUT ? 2 : 1;
    std::this_thread::sleep_for(pause);
  }
}

Result<std::vector<Rows>> Pool::run(std::span<const Statement> statements) {
  std::vector<Rows> answers;
  HITHER_TRY(persist([&](Connection& connection, const Wait& wait) -> Result<void> {
    HITHER_ASSIGN(answers, connection.run(statements, wait));
    return {};
  }));
  return answers;
}

Result<Rows> Pool::run(const Statement& statement) {
  HITHER_ASSIGN(std::vector<Rows> answers, run(std::span(&statement, 1)));
  return std::move(answers.front());
}

Result<void> Pool::try_once(const Work& work, const Wait& wait) {
  HITHER_ASSIGN(Dialler::Dialled loan, borrow(wait));
  Result<void> done = work(*loan.connection, wait);
  if (!done && done.error().code == EBUSY) {
    std::ignore = loan.connection->run({kEndStalled}, wait);
  }
  if (loan.connection->fell_silent()) {
    dialler_->suspect(loan.host);
  }
  give_back(std::move(loan));
  if (!done && done.error().code != ESTALE && done.error().code != kSwapLost) {
    done.error().message = fmt::format("{}: {}", shown(), done.error().describe());
  }
  return done;
}

Result<Dialler::Dialled> Pool::borrow(const Wait& wait) {
  std::unique_lock lock(mutex_);
  for (const Instant start = BootClock::now(); lent_ == limits_.connections;
       returned_.wait_for(lock, kSlice)) {
    if (wait.is_over(start)) {
      return fail(EAGAIN, fmt::format("every connection to {} is waiting for an answer", shown()));
    }
  }
  ++lent_;
  while (!idle_.empty()) {
    Dialler::Dialled loan = std::move(idle_.back());
    idle_.pop_back();
    lock.unlock();
    if (loan.host == dialler_->primary() && !loan.connection->is_closed()) {
      return loan;
    }
    loan = {};
    lock.lock();
  }
  lock.unlock();
  Result<Dialler::Dialled> dialled = dialler_->dial(wait);
  if (!dialled) {
    give_back({});
  }
  return dialled;
}

void Pool::give_back(Dialler::Dialled loan) {
  std::vector<Dialler::Dialled> doubtful;  // Closed outside the lock.
  if (loan.connection && !loan.connection->is_usable()) {
    loan = {};
    const std::scoped_lock lock(mutex_);
    doubtful.swap(idle_);
  }
  doubtful.clear();
  const std::scoped_lock lock(mutex_);
  if (loan.connection) {
    idle_.push_back(std::move(loan));
  }
  --lent_;
  returned_.notify_one();
}

}  // namespace hither::kv::postgres
