#include "fuse/request.h"

#include <charconv>
#include <csignal>

#include "base/log.h"

namespace hither::fuse {
namespace {

/// A local disk never fails a call for a signal that is caught, so that takes a wait which is surely unusual.
constexpr auto kPatienceWithSignals = std::chrono::seconds(2);

constexpr std::uint64_t bit_of(int signal) { return std::uint64_t{1} << static_cast<unsigned>(signal - 1); }

/// The kernel says that a call has been interrupted, but not by what. Every fatal signal shows as SIGKILL.
std::optional<std::uint64_t> pending_signals(pid_t thread) {
  const Result<std::string> status = read_file(fmt::format("/proc/{}/status", thread));
  if (!status) {
    return std::nullopt;
  }
  std::uint64_t all = 0;
  for (const std::string_view label : {"\nSigPnd:\t", "\nShdPnd:\t"}) {
    if (const std::size_t at = status->find(label); at != std::string::npos) {
      std::uint64_t pending = 0;
      std::from_chars(&(*status)[at + label.size()], std::to_address(status->end()), pending, 16);
      all |= pending;
    }
  }
  return all;
}

}  // namespace

Request::Request(fuse_req_t request, fuse_ino_t number)
    : raw(request),
      context(*static_cast<Context*>(fuse_req_userdata(request))),
      core(context.core),
      kernel(*context.kernel),
      node(InodeId{number}),
      inode(kernel.inode_of(node)),
      ticket(kernel.ticket()) {}

Request::~Request() {
  if (waiting_since_ && may_block_kernel) {
    kernel.end_wait(node);
  }
}

void Request::will_block() {
  if (!waiting_since_) {
    waiting_since_ = BootClock::now();
    if (may_block_kernel) {
      kernel.begin_wait(node);
    }
    Dispatcher::hand_over();
  }
}

bool Request::interrupted(bool any_signal) {
  if (context.stopping) {
    return true;
  }
  if (fuse_req_interrupted(raw) == 0) {
    return false;
  }
  if (any_signal) {
    return true;
  }
  std::uint64_t heeded = bit_of(SIGKILL);
  if (waiting_since_ && BootClock::now() > *waiting_since_ + kPatienceWithSignals) {
    heeded |= bit_of(SIGINT) | bit_of(SIGTERM) | bit_of(SIGHUP) | bit_of(SIGQUIT);
  }
  // A caller in another PID namespace cannot be looked at, and gets the benefit of the doubt.
  return (pending_signals(caller().pid).value_or(bit_of(SIGINT)) & heeded) != 0;
}

void Request::answer(const Result<void>& result) {
  if (!failed(result)) {
    fuse_reply_err(raw, 0);
  }
}

void Request::answer_error(const Error& error) {
  if (!error.message.empty()) {
    log::debug("a call on inode {} failed: {}", hither::raw(inode), error.message);
  }
  // ENOSYS would make the kernel stop sending that kind of request, and answer fsync with success.
  const bool hidden = error.code == ENOSYS || (error.code == EINTR && context.stopping);
  fuse_reply_err(raw, hidden ? EIO : error.code);
}

fuse_entry_param Request::give_entry(std::string_view name, const client::Attributes& child, bool is_lookup) {
  const KernelCache::Entry entry = kernel.give_entry(ticket, node, name, child, is_lookup);
  return {.ino = hither::raw(entry.node),
          .attr = to_stat(child),
          .attr_timeout = entry.attribute_timeout,
          .entry_timeout = entry.name_timeout};
}

void Request::answer_entry(std::string_view name, const Result<client::Attributes>& child, bool is_lookup) {
  if (!failed(child)) {
    const fuse_entry_param entry = give_entry(name, *child, is_lookup);
    fuse_reply_entry(raw, &entry);
  }
}

struct stat Request::to_stat(const client::Attributes& attributes) const {
  return client::to_stat(attributes, context.users, context.groups);
}

}  // namespace hither::fuse
