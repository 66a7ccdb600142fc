// An encrypted volume's key, from the SDK and from the keyring below it, against a real server.
#include <fcntl.h>
#include <gmock/gmock.h>
#include <hither/volume.h>

#include <filesystem>
#include <list>

#include "base/file.h"
#include "chunk/checksum.h"
#include "client/chunk_messages.h"
#include "client/keyring.h"
#include "client/remote.h"
#include "net/messages.h"
#include "proto/keys.pb.h"
#include "sdk/failure.h"
#include "server/backup.h"
#include "server/server.h"
#include "support/expect.h"
#include "support/temp_folder.h"

namespace hither {
namespace {

using client::Keyring;

constexpr std::uint32_t kEncrypted = chunk::kEncryptionScheme;

template <typename T>
Result<T> own(sdk::Result<T> result) {
  if (!result) {
    return fail(result.error());
  }
  return *std::move(result);
}

Keyring::Ask says(const std::string& passphrase) {
  return [passphrase](bool /*is_new*/) -> Result<chunk::Secret> { return chunk::Secret(passphrase); };
}

Result<std::string> content_of(const sdk::Volume& volume, const sdk::Path& path) {
  HITHER_ASSIGN(const sdk::Entry entry, volume.stat(path));
  std::string all;
  HITHER_TRY(volume.read(entry, [&](std::string_view bytes) {
    all += bytes;
    return sdk::Result<void>();
  }));
  return all;
}

/// Alters the first of a chunk's four frames wherever it is stored, and gives it a good checksum. It is not
/// compressed.
void forge_first_frame(const std::string& objects, const chunk::Digest& digest, bool sealed) {
  const std::string head(sealed ? "\0\1\0\1\0\x1c" : "\0\0\0\1\0\0", 6);
  const std::size_t length = head.size() + chunk::kFrameSize + (sealed ? 28 : 64);
  for (const auto& entry : std::filesystem::recursive_directory_iterator(objects)) {
    const std::string stored = entry.is_regular_file() ? must(read_file(entry.path())) : "";
    if (const std::size_t start = stored.find(head); start != std::string::npos) {
      std::string frame = stored.substr(start, length);
      frame[100] = static_cast<char>(~frame[100]);
      append_big_endian(frame, chunk::checksum(frame, chunk::checksum(digest.view(), 0)));
      must(write_at(must(open_file(entry.path(), O_WRONLY)), start, frame));
    }
  }
}

/// One that has joined a volume as "disk".
struct Member {
  [[nodiscard]] Result<net::Frame> exchange(const net::Frame& request) const {
    client::Call call;
    return remote->exchange(request, call, {});
  }

  [[nodiscard]] Keyring keyring(Keyring::Exchange instead = nullptr) const {
    if (!instead) {
      instead = [this](const net::Frame& request) { return exchange(request); };
    }
    return {
        "disk", {folders.state + "/mark"}, std::move(instead), {.memory_kib = 64, .passes = 1, .lanes = 1}};
  }

  [[nodiscard]] chunk::Digest unlock(const std::string& passphrase) const {
    return must(keyring().unlock(kEncrypted, says(passphrase)))->fingerprint();
  }

  [[nodiscard]] Result<sdk::Volume> connect(const std::string& passphrase) const {
    return own(sdk::Volume::connect("disk", {.config_folder = folders.config,
                                             .state_folder = folders.state,
                                             .cache_folder = folders.cache,
                                             .passphrase = passphrase}));
  }

  [[nodiscard]] Result<net::Frame> put_chunk(const chunk::Key* key) const {
    proto::PutChunks message;
    std::string payload;
    client::append_chunk(chunk::Digest::of("bytes", key), "bytes", chunk::Compression::kNone,
                         *message.add_chunks(), payload, key);
    return exchange(net::make_frame(proto::VERB_PUT_CHUNKS, message, std::move(payload)));
  }

  [[nodiscard]] bool server_has(const chunk::Digest& digest) const {
    proto::Digests asked;
    asked.add_digests(std::string(digest.view()));
    return must(net::parse<proto::Digests>(must(exchange(net::make_frame(proto::VERB_FIND_CHUNKS, asked)))))
        .digests()
        .empty();
  }

  client::Folders folders;
  std::unique_ptr<client::Remote> remote;
};

struct Encrypted : testing::Test {
  void SetUp() override {
    server = must(server::Server::start({.data_folder = folder.path("server")}));
    must(server->create_volume("vault", {.encrypt = true}));
  }

  void enrol(const client::Folders& folders, const net::Rights& rights = {.volume = "vault"}) const {
    must(client::join(folders, must(server->invite(rights, std::chrono::hours(1))), "disk"));
  }

  Member& join(const net::Rights& rights = {.volume = "vault"}) {
    const client::Folders folders =
        client::Folders::under(folder.path("client" + std::to_string(members.size())));
    enrol(folders, rights);
    return members.emplace_back(folders,
                                must(client::Remote::connect(must(client::make_dial(folders, "disk")))));
  }

  TempFolder folder;
  std::unique_ptr<server::Server> server;
  std::list<Member> members;
};

TEST_F(Encrypted, TheLoserOfARaceToMakeTheKeyTakesTheWinners) {
  const Member& winner = join();
  std::optional<chunk::Digest> first;
  const auto loses_while_typing = [&](bool is_new) {
    EXPECT_TRUE(is_new);
    first = winner.unlock("shared");
    return says("shared")(is_new);
  };
  const client::VolumeKey second = must(join().keyring().unlock(kEncrypted, loses_while_typing));
  EXPECT_EQ(second->fingerprint(), first);
}

TEST_F(Encrypted, TheLoserOfARaceWithAnotherPassphraseChangesNothing) {
  const Member& winner = join();
  const auto loses_while_typing = [&](bool is_new) {
    std::ignore = winner.unlock("first");
    return says("second")(is_new);
  };
  EXPECT_ERRNO(join().keyring().unlock(kEncrypted, loses_while_typing), EKEYREJECTED);
  EXPECT_EQ(join().unlock("first"), winner.unlock("first"));
}

TEST_F(Encrypted, ARequestThatIsSentTwiceMakesOrChangesTheKeyOnce) {
  const Member& member = join();
  const Keyring repeats = member.keyring([&](const net::Frame& request) {
    must(member.exchange(request));
    return member.exchange(request);
  });
  const client::VolumeKey key = must(repeats.unlock(kEncrypted, says("old")));
  must(repeats.change_passphrase(kEncrypted, says("old"), says("new")));
  EXPECT_EQ(join().unlock("new"), key->fingerprint());
  EXPECT_ERRNO(member.keyring().unlock(kEncrypted, says("old")), EKEYREJECTED);
}

TEST_F(Encrypted, OfTwoChangesOfThePassphraseAtOnceOneIsRefused) {
  const Member& other = join();
  const chunk::Digest key = other.unlock("old");
  const auto loses_while_typing = [&](bool is_new) {
    must(other.keyring().change_passphrase(kEncrypted, says("old"), says("theirs")));
    return says("mine")(is_new);
  };
  EXPECT_ERRNO(join().keyring().change_passphrase(kEncrypted, says("old"), loses_while_typing), ESTALE);
  EXPECT_EQ(other.unlock("theirs"), key);
}

TEST_F(Encrypted, OnlyAWriterThatHasTheKeyReplacesItsWrapping) {
  const Member& reader = join({.volume = "vault", .read_only = true});
  const Member& writer = join();
  proto::SwapKey swap;
  swap.set_wrapped("junk");
  swap.set_proof(chunk::Key::generate().proof());
  EXPECT_ERRNO(reader.keyring().unlock(kEncrypted, says("word")), EROFS);
  EXPECT_ERRNO(reader.exchange(net::make_frame(proto::VERB_VOLUME_KEY, swap)), EROFS);
  EXPECT_FALSE(join({.volume = "vault", .proxy_group = "near"})
                   .exchange(net::make_frame(proto::VERB_VOLUME_KEY, swap)));

  const chunk::Digest key = writer.unlock("word");
  const net::Frame held = must(writer.exchange(net::make_frame(proto::VERB_VOLUME_KEY)));
  swap.set_expected(must(net::parse<proto::KeyHeld>(held)).key().wrapped());
  EXPECT_ERRNO(writer.exchange(net::make_frame(proto::VERB_VOLUME_KEY, swap)), EPERM);
  EXPECT_ERRNO(reader.keyring().change_passphrase(kEncrypted, says("word"), says("other")), EROFS);
  EXPECT_EQ(reader.unlock("word"), key);
}

TEST_F(Encrypted, AMachineThatKnowsTheKeyAcceptsNeitherAnotherNorNone) {
  const Member& member = join();
  const chunk::Digest known = member.unlock("word");
  EXPECT_ERRNO(member.keyring().unlock(0, says("word")), EPERM);

  must(server->create_volume("other", {.encrypt = true}));
  const Member& elsewhere = join({.volume = "other"});
  const Keyring misled =
      member.keyring([&](const net::Frame& request) { return elsewhere.exchange(request); });
  EXPECT_ERRNO(misled.unlock(kEncrypted, says("word")), EPERM);
  std::ignore = elsewhere.unlock("word");
  EXPECT_ERRNO(misled.unlock(kEncrypted, says("word")), EPERM);

  const Keyring lied_to = member.keyring([&](const net::Frame& request) -> Result<net::Frame> {
    proto::KeyHeld held = must(net::parse<proto::KeyHeld>(must(elsewhere.exchange(request))));
    held.mutable_key()->set_fingerprint(std::string(known.view()));
    return net::make_reply(request, held);
  });
  EXPECT_ERRNO(lied_to.unlock(kEncrypted, says("word")), EPERM);
}

TEST_F(Encrypted, TheServerTakesOnlyChunksOfItsVolumesKind) {
  const chunk::Key key = chunk::Key::generate();
  const Member& sealed = join();
  const Member& plain = join({.volume = "default"});
  EXPECT_FALSE(sealed.put_chunk(nullptr));
  EXPECT_OK(sealed.put_chunk(&key));
  EXPECT_FALSE(plain.put_chunk(&key));
  EXPECT_OK(plain.put_chunk(nullptr));
}

TEST_F(Encrypted, OnlyContentNeedsThePassphrase) {
  const Member& member = join();
  const sdk::Volume open = must(member.connect("word"));
  const sdk::Item item{.source = sdk::from_bytes("secret")};
  const sdk::Entry entry = must(own(open.publish("/file", item, {.request_id = "once"}))).entry;
  EXPECT_THAT(entry.digest, testing::StartsWith("keyed:"));
  EXPECT_TRUE(must(own(open.publish("/file", item, {.request_id = "once"}))).repeated);
  EXPECT_EQ(must(content_of(must(join().connect("word")), "/file")), "secret");

  const sdk::Volume locked = must(member.connect(""));
  EXPECT_TRUE(locked.is_encrypted());
  EXPECT_EQ(must(own(locked.stat("/file"))).size, 6U);
  EXPECT_OK(own(locked.clone("/file", "/copy")));
  EXPECT_ERRNO(own(locked.open("/file")), ENOKEY);
  EXPECT_ERRNO(own(locked.publish("/other", item)), ENOKEY);
  EXPECT_ERRNO(member.connect("wrong"), EKEYREJECTED);
}

TEST_F(Encrypted, ChunksThatAreWrittenOrPublishedHaveKeyedNames) {
  const Member& member = join();
  const client::VolumeKey key = must(member.keyring().unlock(kEncrypted, says("word")));
  const sdk::Volume volume = must(member.connect("word"));
  const std::string large = random_bytes(700 * kKiB);
  for (const std::string& bytes : {std::string("small"), large}) {
    sdk::File file = must(own(volume.open("/" + std::to_string(bytes.size()), sdk::Access::kCreate)));
    EXPECT_TRUE(file.write(0, bytes) && file.close());
  }
  must(own(volume.publish("/file", {.source = sdk::from_bytes("published")})));
  for (const std::string& bytes : {std::string("small"), large, std::string("published")}) {
    EXPECT_TRUE(member.server_has(chunk::Digest::of(bytes, key.get())));
    EXPECT_FALSE(member.server_has(chunk::Digest::of(bytes)));
  }
}

void expect_found_and_mended(const Member& member, const sdk::Volume& volume, const chunk::Digest& name,
                             const std::string& bytes) {
  EXPECT_ERRNO(content_of(volume, "/file"), EIO);
  for (const Instant deadline = BootClock::now() + std::chrono::minutes(1); member.server_has(name);) {
    ASSERT_LT(BootClock::now(), deadline) << "the report never arrived";
  }
  must(own(volume.publish("/again", {.source = sdk::from_bytes(bytes)})));
  EXPECT_TRUE(must(content_of(volume, "/file")) == bytes);
}

TEST_F(Encrypted, AForgedFrameIsEioIsReportedAndIsMendedByTheSameBytes) {
  const Member& member = join();
  const std::string bytes = random_bytes(200 * kKiB);
  const chunk::Digest name =
      chunk::Digest::of(bytes, must(member.keyring().unlock(kEncrypted, says("word"))).get());
  const sdk::Volume volume = must(member.connect("word"));
  must(own(volume.publish("/file", {.source = sdk::from_bytes(bytes)})));
  forge_first_frame(folder.path("server/volumes/vault/objects"), name, true);
  expect_found_and_mended(member, volume, name, bytes);
}

TEST_F(Encrypted, AForgedFrameOfAPlainVolumeIsEioReportedAndMendedToo) {
  const Member& member = join({.volume = "default"});
  const std::string bytes = random_bytes(200 * kKiB);
  const sdk::Volume volume = must(member.connect(""));
  must(own(volume.publish("/file", {.source = sdk::from_bytes(bytes)})));
  forge_first_frame(folder.path("server/volumes/default/objects"), chunk::Digest::of(bytes), false);
  expect_found_and_mended(member, volume, chunk::Digest::of(bytes), bytes);
}

TEST_F(Encrypted, AKeyThatARestoreHasLostSealsNothingMore) {
  const auto go_on = [](std::string_view /*activity*/) { return Result<void>(); };
  must(server->back_up(folder.path("backup"), go_on));
  const Member& member = join();
  const sdk::Volume volume = must(member.connect("word"));
  server.reset();
  must(server::restore(folder.path("backup"), folder.path("restored"), {}, go_on));
  server = must(server::Server::start({.data_folder = folder.path("restored")}));
  enrol(member.folders);  // The old port may have been taken, so the open volume follows to a new one.

  const sdk::Item item{.source = sdk::from_bytes("unreadable")};
  EXPECT_ERRNO(own(volume.publish("/file", item)), ENOKEY);
  const sdk::Volume fresh = must(join().connect("word"));
  EXPECT_ERRNO(own(volume.publish("/file", item)), ENOKEY);
  EXPECT_ERRNO(own(volume.open("/file", sdk::Access::kCreate)), ENOKEY);
  EXPECT_OK(own(fresh.publish("/file", item)));
}

TEST_F(Encrypted, APassphraseForAPlainVolumeIsRefused) {
  const Member& member = join({.volume = "default"});
  EXPECT_ERRNO(member.connect("word"), EINVAL);
  EXPECT_FALSE(must(member.connect("")).is_encrypted());
}

}  // namespace
}  // namespace hither
