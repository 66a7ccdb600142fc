#include "server/chunked/watch_hub.h"

#include <ranges>

#include "metrics/server_figures.h"
#include "net/messages.h"
#include "server/chunked/row_walk.h"
#include "server/chunked/viewpoint.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLongestWait = 5s;
constexpr Duration kWantedFor = 15s;
constexpr std::size_t kMostOfConnection = 256;
constexpr std::uint32_t kLargestWindow = 4096;
constexpr std::size_t kBytesInReply = 1 * kMiB;

/// Then the other watchers get their turn.
constexpr std::size_t kPartsInTurn = 32;

/// Adds events, and moves the cursor on. False once no more may be added.
bool take_events(const proto::Changes& changes, const Earshot& earshot, const Cursor& after,
                 std::uint32_t window, Cursor& cursor, proto::Events& events, std::size_t& bytes) {
  const Viewpoint viewpoint(changes, cursor.folder, earshot);
  for (std::uint64_t index = cursor.index; std::cmp_less(index, changes.changes_size());) {
    const proto::Changes::Change& change = changes.changes(static_cast<int>(index++));
    cursor.index = index;
    cursor = std::cmp_equal(index, changes.changes_size()) ? after : cursor;
    if (proto::Event event; viewpoint.describe(change, event)) {
      event.set_cursor(cursor.text());
      bytes += event.ByteSizeLong();
      *events.add_events() = std::move(event);
      events.set_ended(change.kind() == proto::HAPPENING_REMOVE && change.inode() == raw(cursor.folder));
      if (events.ended() || std::cmp_equal(events.events_size(), window) || bytes > kBytesInReply) {
        return false;
      }
    }
  }
  cursor = after;
  return true;
}

}  // namespace

WatchHub::WatchHub(kv::Store& metadata, std::shared_ptr<const Warden> warden)
    : metadata_(metadata),
      warden_(std::move(warden)),
      counted_(metrics::server().watchers),
      thread_([this](const std::stop_token& stop) { run(stop); }) {}

void WatchHub::watch(const std::shared_ptr<net::Connection>& link, const net::Frame& header,
                     const proto::Command& command) {
  Result<Cursor> cursor = Cursor::parse(command.watch().cursor());
  if (cursor) {
    note_wanted(cursor->version);
  }
  const std::scoped_lock lock(mutex_);
  if (const auto count = counts_.find(link.get());
      count != counts_.end() && count->second >= kMostOfConnection) {
    cursor = fail(ENOBUFS, "this connection has too many watches");
  }
  if (!cursor) {
    link->send(net::make_failure(header, cursor.error()));
    return;
  }
  ++counts_[link.get()];
  counted_.set(counts_.size());
  waiting_.push_back({.link = link,
                      .header = header,
                      .cursor = *cursor,
                      .window = std::min(command.watch().window(), kLargestWindow),
                      .deadline = BootClock::now() + kLongestWait});
  news_ = true;
  changed_.notify_one();
}

void WatchHub::note_commit(kv::Version version) {
  const std::scoped_lock lock(mutex_);
  if (std::exchange(latest_, version) != version && !counts_.empty()) {
    news_ = true;
    changed_.notify_one();
  }
}

void WatchHub::expect(std::string_view cursor) {
  std::unique_lock lock(mutex_);
  const Cursor present{.version = latest_ + 1};
  lock.unlock();
  note_wanted(Cursor::parse(cursor).value_or(present).version);
}

void WatchHub::note_wanted(kv::Version version) {
  const Instant second = std::chrono::floor<std::chrono::seconds>(BootClock::now());
  const std::scoped_lock lock(mutex_);
  wanted_.erase(wanted_.begin(), wanted_.lower_bound(second - kWantedFor));
  kv::Version& oldest = wanted_.try_emplace(second, version).first->second;
  oldest = std::min(oldest, version);
}

kv::Version WatchHub::oldest_wanted() {
  const std::scoped_lock lock(mutex_);
  wanted_.erase(wanted_.begin(), wanted_.lower_bound(BootClock::now() - kWantedFor));
  return wanted_.empty() ? kv::kLatest : std::ranges::min(wanted_ | std::views::values);
}

void WatchHub::run(const std::stop_token& stop) {
  std::unique_lock lock(mutex_);
  while (!stop.stop_requested()) {
    changed_.wait_for(lock, stop, waiting_.empty() ? Duration(1h) : kLongestWait / 10,
                      [this] { return news_; });
    news_ = false;
    std::list<Request> turn = std::exchange(waiting_, {});
    const kv::Version latest = latest_;
    lock.unlock();
    std::vector<const net::Connection*> answered;
    for (auto request = turn.begin(); request != turn.end();) {
      if (serve(*request, latest)) {
        answered.push_back(request->link.get());
        request = turn.erase(request);
      } else {
        ++request;
      }
    }
    lock.lock();
    for (const net::Connection* link : answered) {
      if (--counts_.at(link) == 0) {
        counts_.erase(link);
      }
    }
    counted_.set(counts_.size());
    news_ |=
        std::ranges::any_of(turn, [&](const Request& request) { return request.cursor.version <= latest; });
    waiting_.splice(waiting_.begin(), turn);
  }
}

bool WatchHub::serve(Request& request, kv::Version latest) {
  const bool is_first = !std::exchange(request.checked, true);
  Result<proto::Events> events =
      is_first || request.cursor.version <= latest ? read_events(request, latest) : proto::Events();
  if (!events && events.error().code == EAGAIN) {
    request.link->close();  // The store is down. The client dials again, and goes on from its cursor.
    return true;
  }
  if (!events) {
    request.link->send(net::make_failure(request.header, events.error()));
    return true;
  }
  if (events->events().empty() && BootClock::now() < request.deadline) {
    return false;
  }
  events->set_cursor(request.cursor.text());
  events->set_folder(raw(request.cursor.folder));
  proto::Outcome outcome;
  *outcome.mutable_events() = *std::move(events);
  request.link->send(net::make_reply(request.header, outcome));
  return true;
}

Result<proto::Events> WatchHub::read_events(Request& request, kv::Version latest) {
  Cursor& cursor = request.cursor;
  HITHER_ASSIGN(const std::vector<kv::Row> rows,
                metadata_.scan(keys::changes(cursor.version, cursor.part), keys::changes(latest + 1, 0),
                               kPartsInTurn, kv::kLatest));
  // Afterwards, since a collection says what it will erase before it does.
  HITHER_ASSIGN(const auto stored, metadata_.get(keys::kVolume, kv::kLatest));
  HITHER_ASSIGN(const auto volume, parse_row<proto::Volume>({.key = std::string(keys::kVolume),
                                                             .bytes = stored ? stored->bytes : ""}));
  if (volume.history_id() != cursor.history_id || cursor.version <= volume.events_erased()) {
    return cursor_has_expired();
  }
  const net::Peer& peer = request.link->peer();
  const Earshot earshot{.folder = fs::names_in(peer.folder), .policy = warden_->book()->policy_for(peer)};
  proto::Events events;
  std::size_t bytes = 0;
  for (std::size_t next = 0; const kv::Row& row : rows) {
    HITHER_ASSIGN(const auto changes, parse_row<proto::Changes>(row));
    if (row.key != keys::changes(cursor.version, cursor.part)) {
      cursor = {cursor.history_id, cursor.folder, keys::number_in(row.key, 0), keys::number_in(row.key, 1)};
    }
    // A cursor that is past a whole commit does not expire with it.
    const bool ends_commit = ++next == rows.size() ? rows.size() < kPartsInTurn
                                                   : keys::number_in(rows[next].key, 0) != cursor.version;
    const Cursor after{cursor.history_id, cursor.folder, cursor.version + (ends_commit ? 1 : 0),
                       ends_commit ? 0 : cursor.part + 1};
    if (!take_events(changes, earshot, after, request.window, cursor, events, bytes)) {
      return events;
    }
  }
  if (rows.size() < kPartsInTurn && cursor.version <= latest) {
    cursor = {cursor.history_id, cursor.folder, latest + 1};
  }
  return events;
}

}  // namespace hither::server
