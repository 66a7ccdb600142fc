// The messages inside frames: any that two enrolled clients might send to a volume. Each is a byte whose top
// bit says who sends it and whose rest is the verb, a length of two bytes, and the message. One number that
// is no verb stands for a command of the operator's.

#include "fs/inode_numbers.h"
#include "fs/operations.h"
#include "fuzz/target.h"
#include "kv/memory_store.h"
#include "net/messages.h"
#include "object/memory_store.h"
#include "server/chunked/coordinator.h"

namespace hither::fuzz {
namespace {

namespace op = operations;

constexpr std::size_t kHeadSize = 3;
constexpr unsigned kSecondClient = 0x80;
constexpr unsigned kOperator = 0x7f;

constexpr std::chrono::sys_days kCalendar{std::chrono::days(20'000)};
constexpr InodeId kFolder = fs::first_of_range(1);
constexpr InodeId kFile{raw(kFolder) + 1};

struct Listener final : net::Connection {
  void start(Callbacks /*callbacks*/) override {}
  void send(net::Frame frame) override {
    refused |= frame.is_failure;
    replies += frame.is_reply ? 1 : 0;
  }
  void close() override { refused = true; }
  void set_paused(bool /*paused*/) override {}
  [[nodiscard]] Instant last_heard() const override { return {}; }
  [[nodiscard]] const net::Peer& peer() const override { return identity; }

  net::Peer identity;
  bool refused = false;
  int replies = 0;
};

void finish_group(server::Coordinator& coordinator) {
  HITHER_CHECK(coordinator.finish_group().has_value());  // No client may bring the volume down.
}

/// Accepts only if every request has been answered, and none refused.
bool run(std::string_view input) {
  const auto metadata = kv::make_memory_store();
  const auto objects = object::make_memory_store();
  server::ChunkStore chunks(*metadata, *objects);
  Instant now;
  int replies_due = 0;
  const auto coordinator =
      server::Coordinator::open(*metadata, chunks, {.name = "fuzzed", .calendar = [] { return kCalendar; }},
                                now)
          .value();
  const std::array links{std::make_shared<Listener>(), std::make_shared<Listener>()};
  while (input.size() >= kHeadSize) {
    const auto head = read_big_endian<std::uint8_t>(input);
    const std::string_view message = input.substr(kHeadSize, read_big_endian<std::uint16_t>(input.substr(1)));
    input.remove_prefix(kHeadSize + message.size());
    const auto verb = static_cast<std::uint8_t>(head & ~kSecondClient);
    coordinator->begin_group(now += std::chrono::seconds(4));
    if (verb != kOperator) {
      coordinator->handle(links.at(head / kSecondClient),
                          {.verb = verb, .request_id = 1, .message = std::string(message)});
    } else if (proto::Command command; command.ParseFromString(std::string(message))) {
      coordinator->run(std::move(command), &now,
                       [&](const Result<proto::Outcome>& outcome) { replies_due -= outcome ? 1 : 0; });
    }
    replies_due += verb == proto::VERB_RELEASE || verb == proto::VERB_FLUSH ? 0 : 1;
    finish_group(*coordinator);
    while (const auto job = coordinator->take_job()) {
      job->work();
      coordinator->finish_job(job);
      finish_group(*coordinator);
    }
  }
  return !links[0]->refused && !links[1]->refused && links[0]->replies + links[1]->replies == replies_due;
}

std::string item(unsigned head, const google::protobuf::MessageLite& message) {
  std::string bytes(1, static_cast<char>(head));
  append_big_endian(bytes, static_cast<std::uint16_t>(message.ByteSizeLong()));
  return bytes + message.SerializeAsString();
}

std::string opening(unsigned client, bool recover, const std::string& snapshot = {}) {
  proto::OpenSession request;
  request.set_snapshot(snapshot);
  request.set_secret(std::to_string(client));
  request.set_recover(recover);
  request.add_pins()->add_locks()->set_last(9);
  return item(client | proto::VERB_OPEN_SESSION, request);
}

std::string asking(unsigned client, InodeId inode, kv::Version version = 0) {
  proto::Acquire request;
  request.set_version(version);
  proto::Want& want = *request.add_wants();
  want.set_inode(raw(inode));
  want.set_mode(proto::LEASE_EXCLUSIVE);
  want.set_name("file");
  want.set_child_mode(proto::LEASE_SHARED);
  want.set_list_from(0);
  want.set_manifest_from(0);
  want.set_ancestors(true);
  return item(client | proto::VERB_ACQUIRE, request);
}

std::string committing() {
  proto::Operation hole;
  hole.mutable_write()->set_inode(raw(kFile));
  hole.mutable_write()->mutable_hole()->set_end(5000);
  hole.mutable_write()->set_minimum_size(5000);
  proto::Commit commit;
  commit.set_batch(1);
  for (const proto::Operation& operation :
       {op::create(kRootInode, "folder", kFolder, S_IFDIR | 0755), op::create(kFolder, "file", kFile), hole,
        op::link(kRootInode, "file", kFile), op::rename(kFolder, "file", kFile, kRootInode, "moved"),
        op::remove(kRootInode, "moved", kFile)}) {
    (*commit.add_operations() = operation).set_id(static_cast<std::uint64_t>(commit.operations_size()) + 1);
  }
  commit.add_covers()->set_end(9);
  return item(proto::VERB_COMMIT, commit);
}

template <typename Fill>
std::string commanding(const std::string& path, const Fill& fill,
                       unsigned head = kSecondClient + proto::VERB_COMMAND) {
  proto::Command command;
  command.mutable_place()->set_path(path);
  fill(command);
  return item(head, command);
}

std::string publishing(const std::string& request_id) {
  return commanding("top", [&](proto::Command& command) {
    command.set_request_id(request_id);
    proto::Publication& link = *command.mutable_publish()->add_items();
    link.set_path("link");
    link.set_mode(S_IFLNK | 0777);
    link.set_target("below/../below");
    proto::Publication& file = *command.mutable_publish()->add_items();
    file.set_path("below/file");
    file.set_mode(S_IFREG | 0644);
    file.set_size(5000);
    file.mutable_origin()->set_producer("fuzzer");
  });
}

std::string snapshotting(const std::string& path) {
  return commanding(path, [](proto::Command& command) { command.set_create_snapshot("old"); });
}

std::string limiting(const std::string& path) {
  return commanding(
      path,
      [](proto::Command& command) {
        command.mutable_set_quota()->set_bytes(9000);
        command.mutable_set_quota()->set_inodes(20);
      },
      kOperator);
}

std::string leases() {
  proto::Release release;
  release.add_leases()->set_inode(raw(kFile));
  release.add_pins()->set_inode(raw(kFile));
  release.add_unpins(raw(kFolder));
  return opening(0, false) + asking(0, kRootInode) + committing() + opening(kSecondClient, false) +
         asking(kSecondClient, kFile) + item(proto::VERB_RELEASE, release) +
         item(proto::VERB_END_SESSION, proto::Recovered());
}

std::string recovery() {
  return opening(0, true) + opening(kSecondClient, false) + asking(kSecondClient, kFile) + committing() +
         item(proto::VERB_RECOVERED, proto::Recovered());
}

std::string commands() {
  using proto::Command;
  return publishing("first") + publishing("first") + snapshotting("top") + publishing("second") +
         limiting("top") +
         commanding(
             "top/copy",
             [](Command& command) { command.mutable_clone_from()->set_path("top/.snapshots/old/below"); }) +
         commanding("top/link",
                    [](Command& command) {
                      command.mutable_describe()->set_follow(true);
                      command.mutable_describe()->set_list_from(0);
                    }) +
         commanding("top", [](Command& command) { command.mutable_compare()->set_snapshot("old"); }) +
         commanding("top", [](Command& command) { command.mutable_watch(); }) +
         commanding("top", [](Command& command) { command.set_restore_snapshot("old"); }) +
         commanding("top", [](Command& command) { command.set_list_snapshots(true); }) +
         commanding("top/below", [](Command& command) { command.set_get_quotas(true); }) +
         commanding("top", [](Command& command) { command.set_delete_snapshot("old"); });
}

/// The command is answered only once the writer has flushed.
std::string budget_and_flush() {
  proto::Acquire spending;
  spending.mutable_spending()->mutable_amount()->set_inodes(2);
  proto::Flush flushed;
  flushed.set_round((std::uint64_t{1} << 40U) + 1);  // The first of the first epoch.
  return limiting({}) + opening(0, false) + asking(0, kRootInode) + item(proto::VERB_ACQUIRE, spending) +
         commanding({}, [](proto::Command& command) { command.set_flush(true); }) + committing() +
         item(proto::VERB_FLUSH, flushed);
}

std::string past() {
  constexpr kv::Version kOfSnapshot = 3;
  proto::OpenSession moment;
  moment.set_secret("moment");
  moment.mutable_at()->set_seconds(kCalendar.time_since_epoch() / std::chrono::seconds(1));
  return publishing({}) + snapshotting({}) + opening(0, false, "/old") + asking(0, kRootInode, kOfSnapshot) +
         item(kSecondClient | proto::VERB_OPEN_SESSION, moment) +
         asking(kSecondClient, kRootInode, kOfSnapshot - 1);
}

}  // namespace

Target requests() { return {run, {leases(), recovery(), commands(), budget_and_flush(), past()}}; }

}  // namespace hither::fuzz
