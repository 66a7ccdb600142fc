#include "kv/postgres_connection.h"

#include <fmt/format.h>
#include <libpq-fe.h>
#include <netdb.h>
#include <poll.h>

#include <algorithm>
#include <array>
#include <deque>
#include <future>
#include <thread>

#include "base/log.h"

namespace hither::kv::postgres {
namespace {

constexpr auto kSlice = std::chrono::milliseconds(50);
constexpr auto kHurriedSilence = std::chrono::seconds(1);
constexpr int kBinary = 1;

// Every statement is written for one plan, a walk along a primary key. Left alone, the planner would keep
// whatever suited the tables when they were empty. An engine that lacks a setting goes without.
constexpr Sql kSetUp = R"(
  SELECT current_setting('transaction_read_only') = 'on', count(set_config(name, wanted, false))
  FROM pg_settings JOIN (VALUES
    ('synchronous_commit', CASE current_setting('synchronous_commit') WHEN 'remote_apply' THEN 'remote_apply'
                           ELSE 'on' END),
    ('default_transaction_isolation', 'read committed'), ('client_min_messages', 'warning'),
    ('lock_timeout', '500'), ('idle_in_transaction_session_timeout', '1000'),
    ('tcp_keepalives_idle', '30'), ('tcp_keepalives_interval', '10'), ('tcp_keepalives_count', '3'),
    ('plan_cache_mode', 'force_generic_plan'), ('enable_seqscan', 'off'), ('enable_bitmapscan', 'off'),
    ('enable_sort', 'off'), ('jit', 'off'), ('max_parallel_workers_per_gather', '0')
  ) AS ours (name, wanted) USING (name))";

/// By the start of a SQLSTATE.
constexpr std::array<std::pair<std::string_view, int>, 13> kCodes{{{"23505", EEXIST},
                                                                   {"25006", EROFS},
                                                                   {"28", EACCES},
                                                                   {"3D000", ENOENT},
                                                                   {"3F000", EACCES},
                                                                   {"42501", EACCES},
                                                                   {"42710", EEXIST},
                                                                   {"42P01", ENOENT},
                                                                   {"42P07", EEXIST},
                                                                   {"53100", ENOSPC},
                                                                   {"55P03", EBUSY},
                                                                   {"XX001", EIO},
                                                                   {"XX002", EIO}}};

int code_of(std::string_view state, int otherwise) {
  const auto* found =
      std::ranges::find_if(kCodes, [&](const auto& one) { return state.starts_with(one.first); });
  return found == kCodes.end() ? otherwise : found->second;
}

std::string_view field_of(const PGresult* result, int field) {
  const char* text = PQresultErrorField(result, field);
  return text == nullptr ? "" : text;
}

std::string_view first_line(std::string_view text) { return text.substr(0, text.find('\n')); }

std::string_view after(std::string_view text, std::string_view marker) {
  const std::size_t place = text.find(marker);
  return place == std::string_view::npos ? text : text.substr(place + marker.size());
}

Failure only_reads() { return fail(EROFS, "the server is read-only"); }

Failure no_answer() { return fail(ETIMEDOUT, "the server does not answer"); }

/// libpq gives the SQLSTATE of a refused login only in the text, as "FATAL:  28P01: password…".
Failure refusal_of(const PGconn* handle) {
  constexpr std::string_view kFatal = "FATAL:  ";
  const std::string_view whole = PQerrorMessage(handle);
  if (PQconnectionNeedsPassword(handle) != 0) {
    return fail(EACCES, "the server wants a password, and none was given");
  }
  if (whole.contains(kFatal)) {
    const std::string_view line = first_line(after(whole, kFatal));
    return fail(code_of(line, ENOTCONN), std::string(after(line, ": ")));
  }
  if (whole.contains("read-only") || whole.contains("hot standby")) {
    return only_reads();
  }
  return fail(ENOTCONN, std::string(after(first_line(whole), "failed: ")));
}

/// A cancelled wait for the standby is only a warning, after which the commit is reported as a success.
void note_warning(void* standby_skipped, const PGresult* notice) {
  if (field_of(notice, PG_DIAG_SOURCE_FUNCTION) == "SyncRepWaitForLSN") {
    *static_cast<bool*>(standby_skipped) = true;
  }
  log::debug("PostgreSQL says: {}", field_of(notice, PG_DIAG_MESSAGE_PRIMARY));
}

Result<std::vector<std::string>> look_up(const std::string& name) {
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* first = nullptr;
  if (const int error = getaddrinfo(name.c_str(), nullptr, &hints, &first); error != 0) {
    return fail(ENOTCONN, gai_strerror(error));
  }
  const std::unique_ptr<addrinfo, decltype(&freeaddrinfo)> owner(first, &freeaddrinfo);
  std::vector<std::string> addresses;
  for (const addrinfo* one = first; one != nullptr; one = one->ai_next) {
    std::array<char, NI_MAXHOST> text{};
    if (getnameinfo(one->ai_addr, one->ai_addrlen, text.data(), text.size(), nullptr, 0, NI_NUMERICHOST) ==
        0) {
      addresses.emplace_back(text.data());
    }
  }
  return addresses;
}

/// The resolver has no deadline, so it gets a thread that can be left behind.
Result<std::vector<std::string>> addresses_of(const Host& host, const Wait& wait) {
  if (!host.address.empty() || host.name.empty() || host.name.starts_with('/') ||
      host.name.starts_with('@')) {
    return std::vector{host.address};
  }
  std::packaged_task<Result<std::vector<std::string>>()> task([name = host.name] { return look_up(name); });
  auto found = task.get_future();
  std::thread resolver(std::move(task));
  const Instant start = BootClock::now();
  while (found.wait_for(kSlice) != std::future_status::ready) {
    if (wait.is_over(start)) {
      resolver.detach();
      return fail(ETIMEDOUT, "the name service does not answer");
    }
  }
  resolver.join();
  return found.get();
}

PGconn* start_connecting(const Url& url, const Host& host, const std::string& address) {
  std::vector<const char*> names{"host", "hostaddr", "port"};
  std::vector<const char*> values{host.name.c_str(), address.c_str(), host.port.c_str()};
  for (const auto& [name, value] : url.settings) {
    names.push_back(name.c_str());
    values.push_back(value.c_str());
  }
  names.push_back(nullptr);
  values.push_back(nullptr);
  return PQconnectStartParams(names.data(), values.data(), 0);
}

}  // namespace

bool Wait::is_over(Instant last_heard) const {
  const Instant now = BootClock::now();
  return now >= end || now - last_heard >= silence ||
         (hurry != nullptr && *hurry && now - last_heard >= kHurriedSilence);
}

struct Connection::Exchange {
  std::deque<const char*> awaited;  ///< For each result: the SQL that it prepares, or null if it has rows.
  std::vector<Rows> answers;
  std::optional<Error> error;
};

Result<std::unique_ptr<Connection>> Connection::open(const Url& url, const Host& host, Wait wait) {
  wait.silence = url.connect_timeout;
  HITHER_ASSIGN(const std::vector<std::string> addresses, addresses_of(host, wait));
  Error failure{.code = ENOTCONN, .message = "the name has no address"};
  for (const std::string& address : addresses) {
    auto connection = std::make_unique<Connection>(start_connecting(url, host, address));
    Result<void> logged_in = connection->log_in(wait);
    if (logged_in) {
      return connection;
    }
    // What a server has said tells more than an address where there is none.
    if (leaves_doubt(failure)) {
      failure = std::move(logged_in).error();
    }
  }
  return fail(std::move(failure));
}

Connection::Connection(pg_conn* handle) : handle_(handle) {
  HITHER_CHECK(handle != nullptr);
  PQsetErrorVerbosity(handle_, PQERRORS_VERBOSE);
  PQsetNoticeReceiver(handle_, note_warning, &standby_skipped_);
}

Connection::~Connection() { PQfinish(handle_); }

Result<void> Connection::log_in(const Wait& wait) {
  Instant last_heard = BootClock::now();
  for (PostgresPollingStatusType step = PGRES_POLLING_WRITING; step != PGRES_POLLING_OK;) {
    if (step == PGRES_POLLING_FAILED || PQstatus(handle_) == CONNECTION_BAD) {
      return refusal_of(handle_);
    }
    HITHER_ASSIGN(const bool ready,
                  await(step == PGRES_POLLING_READING ? POLLIN : POLLOUT, wait, last_heard));
    step = ready ? PQconnectPoll(handle_) : step;
  }
  PQsetErrorVerbosity(handle_, PQERRORS_TERSE);
  if (PQsetnonblocking(handle_, 1) != 0 || PQenterPipelineMode(handle_) == 0) {
    return lost();
  }
  HITHER_ASSIGN(const Rows session, run({kSetUp}, wait));
  return session.number(0, 0) != 0 ? only_reads() : Result<void>();
}

Result<Rows> Connection::run(const Statement& statement, const Wait& wait) {
  HITHER_ASSIGN(std::vector<Rows> answers, run(std::span(&statement, 1), wait));
  return std::move(answers.front());
}

Result<std::vector<Rows>> Connection::run(std::span<const Statement> statements, const Wait& wait) {
  if (!std::exchange(usable_, false)) {
    return fail(EAGAIN, "the connection has failed");
  }
  standby_skipped_ = false;
  Exchange exchange;
  for (const Statement& statement : statements) {
    HITHER_TRY(send(statement, exchange));
  }
  if (PQpipelineSync(handle_) == 0) {
    return lost();
  }
  HITHER_TRY(receive(exchange, wait));
  // A server that has stopped taking writes is no longer the one to talk to.
  usable_ = !exchange.error || exchange.error->code != EROFS;
  if (standby_skipped_) {
    return fail(ENOTCONN, "a commit's wait for the synchronous standby was cancelled");
  }
  if (exchange.error) {
    return fail(*std::move(exchange.error));
  }
  return std::move(exchange.answers);
}

Result<void> Connection::send(const Statement& statement, Exchange& exchange) {
  std::vector<Oid> types;
  std::vector<const char*> values;
  std::vector<int> lengths;
  for (const auto& [type, bytes] : statement.parameters) {
    types.push_back(type);
    values.push_back(bytes ? bytes->data() : nullptr);
    lengths.push_back(bytes ? static_cast<int>(bytes->size()) : 0);
  }
  const std::vector<int> formats(types.size(), kBinary);
  const int count = static_cast<int>(types.size());
  const char* sql = statement.sql.text();
  const std::string name = fmt::format("{}", fmt::ptr(sql));
  if (std::ranges::count(prepared_, sql) + std::ranges::count(exchange.awaited, sql) == 0) {
    if (PQsendPrepare(handle_, name.c_str(), sql, count, types.data()) == 0) {
      return lost();
    }
    exchange.awaited.push_back(sql);
  }
  if (PQsendQueryPrepared(handle_, name.c_str(), count, values.data(), lengths.data(), formats.data(),
                          kBinary) == 0) {
    return lost();
  }
  exchange.awaited.push_back(nullptr);
  return {};
}

Result<void> Connection::receive(Exchange& exchange, const Wait& wait) {
  for (Instant last_heard = BootClock::now();;) {
    const int unsent = PQflush(handle_);
    if (unsent < 0) {
      return lost();
    }
    HITHER_ASSIGN(const bool finished, take_results(exchange));
    if (finished) {
      return {};
    }
    // Read even if the socket is quiet: TLS may hold bytes that it has already taken from there.
    HITHER_TRY(await(unsent == 0 ? POLLIN : POLLIN | POLLOUT, wait, last_heard));
    if (PQconsumeInput(handle_) == 0) {
      return lost();
    }
  }
}

/// True at the end of the transaction, which is only then known to have committed.
Result<bool> Connection::take_results(Exchange& exchange) {
  for (bool between_results = false; PQisBusy(handle_) == 0;) {
    PGresult* result = PQgetResult(handle_);
    Rows rows(result);
    if (PQstatus(handle_) == CONNECTION_BAD || (result == nullptr && between_results)) {
      return lost();
    }
    between_results = result == nullptr;
    if (between_results) {
      continue;
    }
    const ExecStatusType status = PQresultStatus(result);
    if (status == PGRES_PIPELINE_SYNC) {
      return exchange.error || exchange.awaited.empty() ? Result<bool>(true) : lost();
    }
    if (exchange.error) {
      continue;
    }
    if ((status != PGRES_TUPLES_OK && status != PGRES_COMMAND_OK) || exchange.awaited.empty()) {
      const std::string_view state = field_of(result, PG_DIAG_SQLSTATE);
      // With no SQLSTATE the error is libpq's own, and the server may have gone on to commit.
      if (state.empty()) {
        return lost();
      }
      exchange.error = {code_of(state, EAGAIN), std::string(field_of(result, PG_DIAG_MESSAGE_PRIMARY))};
      continue;
    }
    if (exchange.awaited.front() != nullptr) {
      prepared_.push_back(exchange.awaited.front());
    } else {
      exchange.answers.push_back(std::move(rows));
    }
    exchange.awaited.pop_front();
  }
  return false;
}

/// False after a slice of time in which nothing happened.
Result<bool> Connection::await(short events, const Wait& wait, Instant& last_heard) {
  pollfd watched{.fd = PQsocket(handle_), .events = events};
  if (poll(&watched, 1, static_cast<int>(kSlice.count())) > 0) {
    last_heard = BootClock::now();
    return true;
  }
  fell_silent_ = wait.is_over(last_heard);
  return fell_silent_ ? no_answer() : Result<bool>(false);
}

bool Connection::is_closed() const {
  pollfd watched{.fd = PQsocket(handle_), .events = POLLIN};
  return poll(&watched, 1, 0) != 0;
}

Failure Connection::lost() const {
  return fail(ENOTCONN, fmt::format("the connection was lost ({})", first_line(PQerrorMessage(handle_))));
}

}  // namespace hither::kv::postgres
