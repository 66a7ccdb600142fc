// The messages inside frames: any that two enrolled clients might send to a volume. Each is a byte whose top
// bit says who sends it and whose rest is the verb, a length of two bytes, and the message.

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

struct Listener final : net::Connection {
  void start(Callbacks /*callbacks*/) override {}
  void send(net::Frame frame) override { refused |= frame.is_failure; }
  void close() override { refused = true; }
  void set_paused(bool /*paused*/) override {}
  [[nodiscard]] Instant last_heard() const override { return {}; }
  [[nodiscard]] const net::Peer& peer() const override { return identity; }

  net::Peer identity;
  bool refused = false;
};

bool run(std::string_view input) {
  const auto metadata = kv::make_memory_store();
  const auto objects = object::make_memory_store();
  server::ChunkStore chunks(*metadata, *objects);
  Instant now;
  const auto coordinator = server::Coordinator::open(*metadata, chunks, {.name = "fuzzed"}, now).value();
  const std::array links{std::make_shared<Listener>(), std::make_shared<Listener>()};
  while (input.size() >= kHeadSize) {
    const auto head = read_big_endian<std::uint8_t>(input);
    const std::string_view message = input.substr(kHeadSize, read_big_endian<std::uint16_t>(input.substr(1)));
    input.remove_prefix(kHeadSize + message.size());
    const net::Frame frame{.verb = static_cast<std::uint8_t>(head & ~kSecondClient),
                           .request_id = 1,
                           .message = std::string(message)};
    coordinator->begin_group(now += std::chrono::seconds(4));
    coordinator->handle(links.at(head / kSecondClient), frame);
    HITHER_CHECK(coordinator->finish_group().has_value());  // No client may bring the volume down.
  }
  return !links[0]->refused && !links[1]->refused;
}

std::string item(unsigned head, const google::protobuf::MessageLite& message) {
  std::string bytes(1, static_cast<char>(head));
  append_big_endian(bytes, static_cast<std::uint16_t>(message.ByteSizeLong()));
  return bytes + message.SerializeAsString();
}

std::string opening(unsigned client, bool recover) {
  proto::OpenSession request;
  request.set_secret(std::to_string(client));
  request.set_recover(recover);
  request.add_pins()->add_locks()->set_last(9);
  return item(client | proto::VERB_OPEN_SESSION, request);
}

std::string asking(unsigned client, InodeId inode) {
  proto::Acquire request;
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

}  // namespace

Target requests() {
  const InodeId folder{std::uint64_t{1} << 32U};
  const InodeId file{raw(folder) + 1};
  proto::Operation hole;
  hole.mutable_write()->set_inode(raw(file));
  hole.mutable_write()->mutable_hole()->set_end(5000);
  hole.mutable_write()->set_minimum_size(5000);
  proto::Commit commit;
  commit.set_batch(1);
  for (const proto::Operation& operation :
       {op::create(kRootInode, "folder", folder, S_IFDIR | 0755), op::create(folder, "file", file), hole,
        op::link(kRootInode, "file", file), op::rename(folder, "file", file, kRootInode, "moved"),
        op::remove(kRootInode, "moved", file)}) {
    (*commit.add_operations() = operation).set_id(static_cast<std::uint64_t>(commit.operations_size()) + 1);
  }
  commit.add_covers()->set_end(9);
  proto::Release release;
  release.add_leases()->set_inode(raw(file));
  release.add_pins()->set_inode(raw(file));
  release.add_unpins(raw(folder));
  const std::string second = opening(kSecondClient, false) + asking(kSecondClient, file);
  return {run,
          {opening(0, false) + asking(0, kRootInode) + item(proto::VERB_COMMIT, commit) + second +
               item(proto::VERB_RELEASE, release) + item(proto::VERB_END_SESSION, proto::Recovered()),
           opening(0, true) + second + item(proto::VERB_COMMIT, commit) +
               item(proto::VERB_RECOVERED, proto::Recovered())}};
}

}  // namespace hither::fuzz
