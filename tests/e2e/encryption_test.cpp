// Encrypted volumes, through the real program.
#include <gmock/gmock.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <termios.h>

#include <array>
#include <csignal>
#include <filesystem>

#include "e2e/fixtures.h"
#include "e2e/refusal.h"
#include "e2e/stored_files.h"

namespace hither::e2e {
namespace {

using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;

constexpr std::string_view kMarker = "MARKER-that-only-clients-see";
constexpr const char* kWord = "HITHER_PASSPHRASE=correct horse";

/// Incompressible but for the marker, so that no codec hides it.
std::string marked(std::size_t size, std::uint64_t seed) {
  std::string bytes = random_bytes(size, seed);
  for (std::size_t offset = 0; offset + kMarker.size() <= size; offset += 50 * kKiB) {
    bytes.replace(offset, kMarker.size(), kMarker);
  }
  return bytes;
}

Names files_holding(const Path& folder, std::string_view bytes) {
  Names found;
  for (const Path& file : files_below(folder)) {
    if (read_file(file.text()).value_or("").contains(bytes)) {
      found.push_back(file.text());
    }
  }
  return found;
}

/// With no terminal, even if the tests run on one.
Command with(const Command& command, const Words& environment) {
  return {.words = Words{"setsid", "--wait"} + command.words,
          .environment = command.environment + environment};
}

/// A command whose terminal the test types on.
class Typist {
 public:
  explicit Typist(const Command& command) : keyboard_(posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC)) {
    must(sys(unlockpt(keyboard_.get())));
    screen_ = Descriptor(ioctl(keyboard_.get(), TIOCGPTPEER, O_RDWR | O_NOCTTY | O_CLOEXEC));
    const Words on_terminal{"sh", "-c", "exec setsid --ctty --wait \"$@\" <&1", "sh"};
    process_.emplace(Command{.words = on_terminal + command.words, .environment = command.environment},
                     screen_, screen_);
  }

  void answer(const std::string& question, const std::string& keys) {
    await(question, [&] { return shown().contains(question); });
    write_once(keyboard_, keys);
  }

  const std::string& shown() {
    std::array<char, kKiB> block{};
    for (pollfd input{.fd = keyboard_.get(), .events = POLLIN}; poll(&input, 1, 0) > 0;) {
      shown_.append(block.data(),
                    static_cast<std::size_t>(must(sys(read(keyboard_.get(), block.data(), block.size())))));
    }
    return shown_;
  }

  /// The exit code. The echo must be on again.
  int finish() {
    const int code =
        process_.value().wait();  // NOLINT(bugprone-unchecked-optional-access): the constructor sets it.
    termios settings{};
    must(sys(tcgetattr(keyboard_.get(), &settings)));
    EXPECT_NE(settings.c_lflag & ECHO, 0U);
    return code;
  }

 private:
  Descriptor keyboard_;
  Descriptor screen_;
  std::optional<Process> process_;
  std::string shown_;
};

struct Encryption : WithFuse {
  void start() {
    start_server();
    must_run(server().command({"volume", "create", "vault", "--encrypt"}));
  }

  Client& member() {
    Client& made = new_client();
    made.join(server().invite({"--volume", "vault"}));
    return made;
  }

  Client& mount_member(const Words& flags = {}, const std::string& variable = kWord) {
    Client& made = member();
    made.mount({.flags = flags, .environment = {variable}});
    return made;
  }

  static Command mounting(const Client& client, const Words& flags = {}) {
    return client.command(Words{"mount", Client::kProfile, client.root().text()} + flags);
  }
};

TEST_F(Encryption, TheServerHoldsNeitherContentNorAHashOfItNorThePassphrase) {
  start();
  const Path root = mount_member().root();
  const std::string small = marked(100, 1);
  std::string large = marked(7 * kMiB, 2);
  const std::string published = marked(700 * kKiB, 3);
  put(root / "small", small);
  put(root / "large", large);
  client().sync();
  for (std::size_t offset = 0; offset < 20 * kMarker.size(); offset += kMarker.size()) {
    const Descriptor file = must_open(root / "large", O_WRONLY);
    put(file, offset, kMarker);
    must(sys(fsync(file.get())));
    large.replace(offset, kMarker.size(), kMarker);
  }
  const Path local = local_folder("local") / "published";
  put(local, published);
  must_run(with(client().command({"put", local.text(), "far:/published", "--request-id", "once"}), {kWord}));

  const std::string sha256 = must_run({.words = {"sha256sum", local.text()}}).substr(0, 64);
  for (const std::string& secret : {std::string(kMarker), std::string("correct horse"), sha256}) {
    EXPECT_THAT(files_holding(server().data(), secret), IsEmpty()) << printable(secret);
  }
  EXPECT_THAT(files_holding(server().data(), "published"), Not(IsEmpty())) << "names are visible";
  EXPECT_THAT(server().log() + client().log(), Not(HasSubstr("correct horse")));

  const Client& other = mount_member();
  EXPECT_THAT(must_run(other.command({"warm", other.root().text()})), HasSubstr("3 files"));
  EXPECT_EQ(get(other.root() / "small"), small);
  EXPECT_EQ(summary(get(other.root() / "large")), summary(large));
  EXPECT_EQ(summary(get(other.root() / "published")), summary(published));
  EXPECT_EQ(summary(must_run(with(other.command({"get", "far:/published", "-"}), {kWord}))),
            summary(published));
}

TEST_F(Encryption, ASecondClientSendsNothingOfWhatTheFirstHasStored) {
  start();
  const std::string bytes = marked(6 * kMiB, 1);
  put(mount_member().root() / "first", bytes);
  client(0).sync();
  put(mount_member().root() / "second", bytes);
  client(1).sync();
  EXPECT_GT(client(0).count("chunk_bytes_sent"), bytes.size());
  EXPECT_EQ(client(1).count("chunk_bytes_sent"), 0U);

  client(1).remount();
  EXPECT_EQ(summary(get(client(1).root() / "first")), summary(bytes));
  EXPECT_EQ(client(1).count("chunk_bytes_fetched"), 0U) << "the disk cache has it";
}

TEST_F(Encryption, APassphraseThatIsWrongMissingOrEmptyIsNamedAndNothingIsMounted) {
  start();
  put(mount_member().root() / "file", "text");
  const Client& other = member();
  const Path file = local_folder("local") / "passphrase";
  expect_refusal(with(mounting(other), {"HITHER_PASSPHRASE=battery staple"}), "wrong passphrase");
  expect_refusal(with(mounting(other, {"--foreground"}), {"HITHER_PASSPHRASE=battery staple"}),
                 "wrong passphrase");
  expect_refusal(with(other.command({"get", "far:/file", "-"}), {"HITHER_PASSPHRASE=battery staple"}),
                 "wrong passphrase");
  expect_refusal(with(mounting(other), {}), "--passphrase-file");
  expect_refusal(with(other.command({"put", "/dev/null", "far:/new"}), {}), "--passphrase-file");
  expect_refusal(with(mounting(other), {"HITHER_PASSPHRASE="}), "is empty");
  expect_refusal(mounting(other, {"--passphrase-file", file.text()}), "cannot read the passphrase");
  put(file, "\r\n");
  expect_refusal(mounting(other, {"--passphrase-file", file.text()}), "is empty");
  expect_refusal(mounting(other, {"--passphrase-file", "/dev/zero"}), "is longer");
  EXPECT_FALSE(is_mounted(other.root()));
  EXPECT_THAT(files_holding(other.state(), "battery staple"), IsEmpty());
  EXPECT_THAT(must_run(with(other.command({"ls", "far:/"}), {})), HasSubstr("file"));

  for (const char* text : {"correct horse", "correct horse\n",
                           "\xef\xbb\xbf"
                           "correct horse\r\n"}) {
    put(file, text);
    EXPECT_EQ(
        must_run(with(other.command({"get", "far:/file", "-"}), {"HITHER_PASSPHRASE_FILE=" + file.text()})),
        "text");
  }
  must_run(
      with(mounting(other, {"--passphrase-file", file.text()}), {"HITHER_PASSPHRASE=the flag comes first"}));
  EXPECT_EQ(get(other.root() / "file"), "text");
  must_run(other.command({"unmount", other.root().text()}));
}

TEST_F(Encryption, APassphraseForAPlainVolumeIsRefusedByFlagAndRemarkedOnByVariable) {
  start_server();
  const Client& plain = new_client();
  plain.join(server().invite());
  const Path file = local_folder("local") / "passphrase";
  put(file, "word");
  expect_refusal(mounting(plain, {"--passphrase-file", file.text()}), "is not encrypted");
  expect_refusal(plain.command({"put", file.text(), "far:/", "--passphrase-file", file.text()}),
                 "is not encrypted");
  expect_refusal(plain.command({"passphrase", Client::kProfile}), "is not encrypted");
  for (const Command& command : {plain.command({"put", file.text(), "far:/"}), mounting(plain)}) {
    const Outcome outcome = run(with(command, {kWord}));
    EXPECT_EQ(outcome.status, 0);
    EXPECT_THAT(outcome.errors, HasSubstr("is not encrypted"));
  }
  must_run(plain.command({"unmount", plain.root().text()}));
}

TEST_F(Encryption, ATerminalIsAskedWithoutEchoAndTwiceForANewKey) {
  start();
  const Client& first = member();
  Typist interrupted(mounting(first));
  interrupted.answer("Passphrase for 'far'", "\x03");
  EXPECT_EQ(interrupted.finish(), 128 + SIGINT);

  Typist clumsy(mounting(first));
  clumsy.answer("Passphrase for 'far'", "correct horse\n");
  clumsy.answer("again", "correct house\n");
  EXPECT_EQ(clumsy.finish(), 1);

  Typist careful(mounting(first));
  careful.answer("Passphrase for 'far'", "correct horse\n");
  careful.answer("again", "correct horse\n");
  EXPECT_EQ(careful.finish(), 0);
  EXPECT_THAT(careful.shown(), Not(HasSubstr("horse")));
  put(first.root() / "file", "content");
  must_run(first.command({"unmount", first.root().text()}));

  Typist later(first.command({"get", "far:/file", "-"}));
  later.answer("Passphrase for 'far'", "correct horse\n");
  EXPECT_EQ(later.finish(), 0);
  await("the content", [&] { return later.shown().contains("content"); });
}

TEST_F(Encryption, ChangingThePassphraseRewritesNothingAndMountsCarryOn) {
  start();
  const Path root = mount_member().root();
  put(root / "before", "before");
  client().sync();
  const Path objects = server().data() / "volumes/vault/objects";
  const std::string stored = describe_tree(objects);
  const Command change = member().command({"passphrase", Client::kProfile});
  expect_refusal(with(change, {"HITHER_PASSPHRASE=guess", "HITHER_NEW_PASSPHRASE=new"}), "wrong passphrase");
  expect_refusal(with(change, {kWord, "HITHER_NEW_PASSPHRASE="}), "is empty");
  expect_refusal(with(change, {kWord}), "--new-passphrase-file");
  must_run(with(change, {kWord, "HITHER_NEW_PASSPHRASE=new"}));
  EXPECT_EQ(describe_tree(objects), stored);

  server().kill();
  server().start();
  put(root / "after", "after");
  expect_refusal(with(mounting(client(1)), {kWord}), "wrong passphrase");
  const Path other = mount_member({}, "HITHER_PASSPHRASE=new").root();
  EXPECT_EQ(get(other / "before") + get(other / "after"), "beforeafter");
}

TEST_F(Encryption, TheJournalOfAKilledMountIsSentSealed) {
  start();
  const Path root = mount_member().root();
  make_folder(root / "work");
  client().sync();
  server().kill();
  put(root / "work/small", marked(100, 1));
  put(root / "work/large", marked(3 * kMiB, 2));
  client().kill();
  server().start();
  expect_refusal(with(mounting(client()), {"HITHER_PASSPHRASE=guess"}), "wrong passphrase");
  client().mount({.environment = {kWord}});
  EXPECT_THAT(files_holding(server().data(), kMarker), IsEmpty());
  const Path other = mount_member().root();
  EXPECT_EQ(get(other / "work/small"), marked(100, 1));
  EXPECT_EQ(summary(get(other / "work/large")), summary(marked(3 * kMiB, 2)));
}

TEST_F(Encryption, HistoryAndUpkeepNeedNoPassphraseAndABackupKeepsItsOwn) {
  start();
  must_run(server().command({"volume", "set", "vault", "--retention", "0s"}));
  const Path root = mount_member().root();
  const std::string old = marked(2 * kMiB, 1);
  make_folder(root / "work");
  put(root / "work/file", old);
  put(root / "junk", marked(3 * kMiB, 2));
  must_run(with(client().command({"snapshot", "create", "far:/work", "then"}), {}));
  must_run(with(client().command({"clone", "far:/work", "far:/copy"}), {}));
  put(root / "work/file", marked(100, 3));
  must(sys(unlink(root / "junk")));
  const std::string tree = describe_tree(root);
  client().unmount();
  EXPECT_THAT(must_run(server().command({"gc", "--grace", "0s"})), HasSubstr("freed"));
  EXPECT_THAT(must_run(server().command({"fsck", "--verify-data"})), HasSubstr("clean"));
  EXPECT_EQ(summary(get(mount_member({"--snapshot", "then"}).root() / "file")), summary(old));
  client(1).unmount();

  const Path backup = local_folder("backup");
  must_run(server().command({"backup", backup.text()}));
  EXPECT_THAT(files_holding(backup, kMarker), IsEmpty());
  must_run(with(client().command({"passphrase", Client::kProfile}), {kWord, "HITHER_NEW_PASSPHRASE=new"}));
  server().stop();
  std::filesystem::remove_all(server().data().text());
  must_run(server().command({"restore", backup.text()}));
  server().start();
  client().delete_cache();
  expect_refusal(with(mounting(client()), {"HITHER_PASSPHRASE=new"}), "wrong passphrase");
  client().mount({.environment = {kWord}});
  EXPECT_EQ(describe_tree(root), tree);
  EXPECT_EQ(summary(get(root / "work/.snapshots/then/file")), summary(old));
  put(root / "later", marked(100, 4));
  client().sync();
  EXPECT_THAT(files_holding(server().data(), kMarker), IsEmpty());
  must_run(server().command({"fsck", "--verify-data"}));
}

}  // namespace
}  // namespace hither::e2e
