#include "agent/conversation.h"

#include <climits>

#include "base/log.h"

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

auto handler_of(Verb verb) -> Result<Answer> (*)(Request&) {
  static const std::map<Verb, Result<Answer> (*)(Request&)> handlers{
      {Verb::kSettle, settle},
      {Verb::kIdentify, verbs::identify},
      {Verb::kProbe, verbs::probe},
      {Verb::kOpen, verbs::open},
      {Verb::kMake, verbs::make},
      {Verb::kLink, verbs::link},
      {Verb::kRemove, verbs::remove},
      {Verb::kRename, verbs::rename},
      {Verb::kReadLink, verbs::read_link},
      {Verb::kPathOf, verbs::path_of},
      {Verb::kEnter, verbs::enter},
      {Verb::kStage, verbs::stage},
      {Verb::kFindSocket, verbs::find_socket},
      {Verb::kStat, verbs::stat},
      {Verb::kAccess, verbs::access},
      {Verb::kChange, verbs::change},
      {Verb::kSpace, verbs::space},
      {Verb::kGetAttribute, verbs::get_attribute},
      {Verb::kListAttributes, verbs::list_attributes},
      {Verb::kSetAttribute, verbs::set_attribute},
      {Verb::kRemoveAttribute, verbs::set_attribute},
      {Verb::kRead, verbs::read},
      {Verb::kWrite, verbs::write},
      {Verb::kWritten, verbs::written},
      {Verb::kSeek, verbs::seek},
      {Verb::kList, verbs::list},
      {Verb::kAllocate, verbs::allocate},
      {Verb::kCopy, verbs::copy},
      {Verb::kSync, verbs::sync},
      {Verb::kSyncAll, verbs::sync_all},
      {Verb::kGetFlags, verbs::get_flags},
      {Verb::kSetFlags, verbs::set_flags},
      {Verb::kExpose, verbs::expose},
      {Verb::kRefresh, verbs::refresh},
      {Verb::kClose, verbs::close},
      {Verb::kCloseQuietly, verbs::close},
      {Verb::kLock, verbs::lock},
      {Verb::kLockWhole, verbs::lock_whole}};
  const auto found = handlers.find(verb);
  return found == handlers.end() ? refuse : found->second;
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
  for (int walks = 1;; ++walks) {
    Result<Answer> answer = handler_of(request.head.verb)(request);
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
