#include "agent/conversation.h"

#include <climits>

#include "base/log.h"
#include "metrics/mount_figures.h"

namespace hither::agent {
namespace {

using wire::Verb;

/// Another client can remove what a path has just led to. The path is then followed again.
constexpr int kMostWalks = 8;

Result<Answer> settle(Request& request) {
  request.context.descriptions.sweep(request, true);
  return Answer();
}

Result<Answer> refuse(Request& /*request*/) { return fail(EINVAL); }

struct Handler {
  Result<Answer> (*handle)(Request&) = refuse;
  std::string_view operation = "other";  ///< For metrics.
};

Handler handler_of(Verb verb) {
  static const std::map<Verb, Handler> handlers{
      {Verb::kSettle, {settle, "settle"}},
      {Verb::kIdentify, {verbs::identify, "identify"}},
      {Verb::kProbe, {verbs::probe, "lookup"}},
      {Verb::kOpen, {verbs::open, "open"}},
      {Verb::kMake, {verbs::make, "make"}},
      {Verb::kLink, {verbs::link, "link"}},
      {Verb::kRemove, {verbs::remove, "remove"}},
      {Verb::kRename, {verbs::rename, "rename"}},
      {Verb::kReadLink, {verbs::read_link, "readlink"}},
      {Verb::kPathOf, {verbs::path_of, "getcwd"}},
      {Verb::kEnter, {verbs::enter, "chdir"}},
      {Verb::kStage, {verbs::stage, "exec"}},
      {Verb::kFindSocket, {verbs::find_socket, "socket"}},
      {Verb::kStat, {verbs::stat, "getattr"}},
      {Verb::kAccess, {verbs::access, "access"}},
      {Verb::kChange, {verbs::change, "setattr"}},
      {Verb::kSpace, {verbs::space, "statfs"}},
      {Verb::kGetAttribute, {verbs::get_attribute, "getxattr"}},
      {Verb::kListAttributes, {verbs::list_attributes, "listxattr"}},
      {Verb::kSetAttribute, {verbs::set_attribute, "setxattr"}},
      {Verb::kRemoveAttribute, {verbs::set_attribute, "removexattr"}},
      {Verb::kRead, {verbs::read, "read"}},
      {Verb::kWrite, {verbs::write, "write"}},
      {Verb::kWritten, {verbs::written, "write"}},
      {Verb::kSeek, {verbs::seek, "lseek"}},
      {Verb::kList, {verbs::list, "readdir"}},
      {Verb::kAllocate, {verbs::allocate, "fallocate"}},
      {Verb::kCopy, {verbs::copy, "copy"}},
      {Verb::kSync, {verbs::sync, "fsync"}},
      {Verb::kSyncAll, {verbs::sync_all, "sync"}},
      {Verb::kGetFlags, {verbs::get_flags, "fcntl"}},
      {Verb::kSetFlags, {verbs::set_flags, "fcntl"}},
      {Verb::kExpose, {verbs::expose, "expose"}},
      {Verb::kRefresh, {verbs::refresh, "refresh"}},
      {Verb::kClose, {verbs::close, "close"}},
      {Verb::kCloseQuietly, {verbs::close, "close"}},
      {Verb::kLock, {verbs::lock, "lock"}},
      {Verb::kLockWhole, {verbs::lock_whole, "lock"}}};
  const auto found = handlers.find(verb);
  return found == handlers.end() ? Handler() : found->second;
}

void count_bytes(const Request& request, const Answer& answer) {
  if (request.head.verb == Verb::kRead) {
    metrics::mount().bytes_read.add(answer.data.size());
  } else if (request.head.verb == Verb::kWrite) {
    metrics::mount().bytes_written.add(request.data.size());
  }
}

Result<Answer> greet(const Host& host, const Request& request, Caller& caller) {
  if (request.head.flags != wire::kVersion || request.data.size() < sizeof caller.identity) {
    return fail(EPROTO);
  }
  request.data.copy(room_of(caller.identity).data(), sizeof caller.identity);
  caller.groups.resize((request.data.size() - sizeof caller.identity) / sizeof(gid_t));
  request.data.copy(reinterpret_cast<char*>(caller.groups.data()), caller.groups.size() * sizeof(gid_t),
                    sizeof caller.identity);
  HITHER_ASSIGN(Descriptor bulletin, reopen(host.bulletin_file, O_RDONLY));
  return Answer{.attached = std::move(bulletin)};
}

Result<Answer> serve(const Host& host, Request& request, Caller& caller) {
  if (request.head.verb == Verb::kHello) {
    return greet(host, request, caller);
  }
  if (request.head.verb == Verb::kStay) {
    caller.earlier_failures = host.context.failures.count();
    return host.stay(std::chrono::milliseconds(request.head.offset)) ? Result<Answer>(Answer())
                                                                     : fail(ENOTCONN);
  }
  if (request.head.verb == Verb::kLeave) {
    const bool ends = host.leave();
    const Result<void> outcome = host.context.failures.since(caller.earlier_failures);
    return Answer{.value = ends ? 1 : 0, .data = outcome ? "" : outcome.error().describe()};
  }
  const bool has_path = !request.path.empty() || request.head.place.start == wire::Start::kInode;
  const Handler handler = handler_of(request.head.verb);
  const metrics::Timer timer(metrics::mount().operation_time[handler.operation]);
  for (int walks = 1;; ++walks) {
    Result<Answer> answer = handler.handle(request);
    if (answer) {
      count_bytes(request, *answer);
    }
    if (answer || answer.error().code != ESTALE || !has_path) {
      return answer;
    }
    if (walks == kMostWalks) {
      return fail(ENOENT);
    }
  }
}

Result<void> receive(Line& line, Request& request, std::string& buffer) {
  const wire::Request& head = request.head;
  HITHER_TRY(line.receive(room_of(request.head), &request.attached));
  const bool is_about_room = head.verb != Verb::kCopy && head.verb != Verb::kAllocate;
  if (head.place.length >= PATH_MAX || head.other.length >= PATH_MAX || head.data_length > wire::kMostData ||
      (is_about_room && head.length > wire::kMostData)) {
    return fail(EPROTO);
  }
  const std::size_t size = head.place.length + head.other.length + head.data_length;
  buffer.resize(std::max(buffer.size(), size));
  const std::string_view all(buffer.data(), size);
  request.path = all.substr(0, head.place.length);
  request.other_path = all.substr(head.place.length, head.other.length);
  request.data = all.substr(size - head.data_length);
  return line.receive({buffer.data(), size});
}

Result<void> reply(Line& line, Result<Answer> outcome, std::uint32_t epoch) {
  const int error = outcome ? 0 : outcome.error().code;
  Answer answer;
  if (outcome) {
    answer = std::move(*outcome);
  } else if (error == wire::kElsewhere || error == wire::kOtherElsewhere) {
    answer.data = outcome.error().message;
  } else if (!outcome.error().message.empty()) {
    log::debug("a call failed: {}", outcome.error().message);
  }
  const wire::Reply head{.error = error,
                         .data_length = static_cast<std::uint32_t>(answer.data.size()),
                         .value = answer.value,
                         .epoch = epoch,
                         .kind = answer.kind};
  return line.send(bytes_of(head), answer.data, answer.attached);
}

}  // namespace

void converse(const Host& host, const Descriptor& socket, pid_t process) {
  Line line(socket);
  Caller caller{.process = process};
  std::string buffer;
  for (int looks = 0;;) {
    line.await_input(looks);
    Request request(host.context, caller, line);
    if (!receive(line, request, buffer)) {
      return;
    }
    looks = request.head.looks_before_sleep();
    if (const auto closed =
            request.head.closed != 0 ? host.context.descriptions.find(request.head.closed) : fail(0)) {
      std::ignore = host.context.descriptions.close(request, *closed, 0);
    }
    if (request.head.verb == Verb::kInterrupt) {
      continue;  // Its wait has ended already.
    }
    const std::uint32_t epoch = host.bulletin.epoch;
    Result<Answer> answer = serve(host, request, caller);
    request.attached = {};
    if (request.head.verb != Verb::kCloseQuietly && !reply(line, std::move(answer), epoch)) {
      return;
    }
  }
}

}  // namespace hither::agent
