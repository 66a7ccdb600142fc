#include "server/chunked/receipts.h"

#include <fmt/core.h>

#include "chunk/digest.h"
#include "server/access/rule_book.h"
#include "server/chunked/publications.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

constexpr std::size_t kLongestRequestId = 256;

bool has_receipt(const proto::Command& command) {
  return changes_volume(command) && !command.request_id().empty();
}

std::string digest_of(const proto::Command& command) {
  proto::Command essence;
  if (command.has_publish()) {
    *essence.mutable_place() = command.place();
    *essence.mutable_publish() = essence_of(command.publish());
  } else {
    essence = command;
  }
  return std::string(chunk::Digest::of(essence.SerializeAsString()).view());
}

}  // namespace

bool changes_volume(const proto::Command& command) {
  return command.has_create_snapshot() || command.has_delete_snapshot() || command.has_restore_snapshot() ||
         command.has_clone_from() || command.has_publish() || command.has_set_quota();
}

void confine_request_id(proto::Command& command, const net::Peer& peer) {
  constexpr std::size_t kMarkSize = 16;
  const std::string& id = command.request_id();
  if (is_confined(peer) && !id.empty() && id.size() <= kLongestRequestId) {
    const std::string mark =
        "@" + to_hex(chunk::Digest::of(peer.folder + '\0' + id).view().substr(0, kMarkSize));
    command.set_request_id(id.substr(0, kLongestRequestId - mark.size()) + mark);
  }
}

Result<std::optional<proto::Outcome>> find_receipt(Records& records, const proto::Command& command) {
  if (command.request_id().size() > kLongestRequestId) {
    return fail(EINVAL,
                fmt::format("a request id has at most {} bytes; choose a shorter one", kLongestRequestId));
  }
  auto receipt =
      has_receipt(command) ? records.get<proto::Receipt>(keys::receipt(command.request_id())) : std::nullopt;
  if (!receipt) {
    return std::nullopt;
  }
  if (receipt->command_digest() != digest_of(command)) {
    return fail(EEXIST, fmt::format("the request id '{}' has been used for something else; choose another",
                                    printable(command.request_id())));
  }
  receipt->mutable_outcome()->set_repeated(true);
  return std::move(*receipt->mutable_outcome());
}

void add_receipt(Records& records, const proto::Command& command, const proto::Outcome& outcome,
                 const proto::Time& now) {
  if (has_receipt(command)) {
    proto::Receipt receipt;
    receipt.set_command_digest(digest_of(command));
    *receipt.mutable_outcome() = outcome;
    receipt.set_seconds(now.seconds());
    records.put(keys::receipt(command.request_id()), receipt, Records::Past::kDrop);
  }
}

}  // namespace hither::server
