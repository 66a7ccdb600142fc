#include <gmock/gmock.h>

#include <csignal>

#include "chunk/stored_chunk.h"
#include "e2e/fixtures.h"

namespace hither::e2e {
namespace {

using testing::HasSubstr;

class Proxy {
 public:
  Proxy(const Path& home, const std::string& invitation)
      : log_path_(home / "proxy.log"),
        command_{.words = {program(), "proxy", "--data", (home / "data").text(), "--join", invitation,
                           "--listen", "127.0.0.1:0"}} {
    start();
  }

  /// Always with the same command. Returns once it is listed.
  void start() {
    process_.reset();
    const Descriptor output = must_open(log_path_, O_WRONLY | O_CREAT | O_TRUNC);
    Process& process = process_.emplace(command_, output, output);
    await("the proxy's offer", [&] { return log().contains("offered to the volume") || !process.running(); });
    EXPECT_TRUE(process.running()) << log();
  }

  void stop() {
    signal(SIGTERM);
    EXPECT_EQ(process_.value().wait(), 0) << log();
  }

  void signal(int number) const { process_.value().signal(number); }

  /// The number after this word in its last report.
  [[nodiscard]] std::uint64_t count(const std::string& word) const {
    const std::string text = log();
    return std::stoull(text.substr(text.rfind(word + " ") + word.size()));
  }

  [[nodiscard]] const Command& command() const { return command_; }

 private:
  [[nodiscard]] std::string log() const { return get(log_path_); }

  Path log_path_;
  Command command_;
  std::optional<Process> process_;
};

class Proxies : public WithFuse {
 protected:
  Proxy& start_proxy() {
    return proxies_.emplace_back(local_folder(numbered("proxy", static_cast<int>(proxies_.size()))),
                                 server().invite({"--proxy", "rack"}));
  }

  /// Starts the server, and writes a file before there is any proxy.
  std::string store_file(std::size_t size) {
    start_server();
    std::string bytes = random_bytes(size);
    Client& writer = mount_client();
    put(writer.root() / "file", bytes);
    writer.unmount();
    return bytes;
  }

 private:
  std::list<Proxy> proxies_;
};

TEST_F(Proxies, EightClientsFetchAColdFileFromTheOriginOnce) {
  constexpr int kClients = 8;
  constexpr std::size_t kSize = 32 * kMiB;
  const std::string bytes = store_file(kSize);
  Proxy& first = start_proxy();
  Proxy& second = start_proxy();
  std::vector<std::function<void()>> readers;
  readers.reserve(kClients);
  for (int count = 0; count < kClients; ++count) {
    readers.emplace_back(
        [&bytes, path = mount_client().root() / "file"] { EXPECT_TRUE(get(path) == bytes); });
  }
  run_together(readers);
  first.stop();
  second.stop();
  EXPECT_GE(first.count("served") + second.count("served"), kClients * kSize);
  const auto fetched = first.count("fetched") + second.count("fetched");
  EXPECT_GE(fetched, kSize);
  EXPECT_LE(fetched, kSize / chunk::kFrameSize * chunk::kLargestStoredFrame);
}

TEST_F(Proxies, KillingOrFreezingThemMidReadFailsNoRead) {
  const std::string bytes = store_file(48 * kMiB);
  Proxy& first = start_proxy();
  Proxy& second = start_proxy();
  for (const int blow : {SIGKILL, SIGSTOP}) {
    // With so little cache it cannot read far ahead.
    const Client& reader = mount_client({.flags = {"--cache-size", "4MiB", "--memory-size", "4MiB"}});
    const Descriptor file = must_open(reader.root() / "file", O_RDONLY);
    std::string got = get(file, 0, 8 * kMiB);
    first.signal(blow);
    got += get(file, got.size(), 20 * kMiB);
    second.signal(blow);
    got += get(file, got.size(), 20 * kMiB);
    EXPECT_TRUE(got == bytes);
    const std::string news = blow == SIGSTOP ? "gone silent" : "through the proxy group 'rack'";
    await(news, [&] { return reader.log().contains(news); });
    first.start();
    second.start();
  }
}

TEST_F(Proxies, UploadsAreCachedAndSurviveTheProxy) {
  constexpr std::size_t kSize = 12 * kMiB;
  start_server();
  Proxy& proxy = start_proxy();
  Client& writer = mount_client();
  put(writer.root() / "cached", random_bytes(kSize));
  writer.sync();
  EXPECT_TRUE(get(mount_client().root() / "cached") == random_bytes(kSize));

  proxy.signal(SIGSTOP);
  put(writer.root() / "frozen", random_bytes(kSize, 2));
  writer.sync();
  proxy.signal(SIGCONT);
  proxy.stop();
  EXPECT_GE(proxy.count("served"), kSize);
  // A short tail rides with its commit.
  EXPECT_LT(proxy.count("fetched"), kMiB);

  proxy.start();
  writer.remount();
  proxy.signal(SIGSTOP);
  put(writer.root() / "killed", random_bytes(kSize, 3));
  proxy.signal(SIGKILL);
  writer.sync();
  const Path other = mount_client().root();
  EXPECT_TRUE(get(other / "frozen") == random_bytes(kSize, 2));
  EXPECT_TRUE(get(other / "killed") == random_bytes(kSize, 3));
}

TEST_F(Proxies, EncryptedChunksAreCachedSealed) {
  start_server();
  must_run(server().command({"volume", "create", "vault", "--encrypt"}));
  const Path home = local_folder("proxy");
  Proxy proxy(home, server().invite({"--proxy", "rack", "--volume", "vault"}));
  const auto mount_vault = [&]() -> const Client& {
    Client& client = new_client();
    client.join(server().invite({"--volume", "vault"}));
    client.mount({.environment = {"HITHER_PASSPHRASE=seven green herons"}});
    return client;
  };
  const std::string marker = "a line that the proxy must never see";
  const std::string bytes = random_bytes(kMiB) + marker + random_bytes(kMiB, 2);
  const Client& writer = mount_vault();
  put(writer.root() / "file", bytes);
  writer.sync();
  EXPECT_TRUE(get(mount_vault().root() / "file") == bytes);
  proxy.stop();
  EXPECT_GE(proxy.count("served"), bytes.size());
  EXPECT_LT(proxy.count("fetched"), kMiB);
  EXPECT_EQ(run({.words = {"grep", "-rq", marker, home.text()}}).status, 1);
}

TEST_F(Proxies, BadInputIsNamed) {
  start_server();
  const auto refusal = [&](const Words& flags) {
    const Outcome outcome =
        run({.words = Words{program(), "proxy", "--data", (server().data() / "../spare").text()} + flags});
    EXPECT_NE(outcome.status, 0);
    return outcome.errors;
  };
  const Words any_port{"--listen", "127.0.0.1:0"};
  EXPECT_THAT(refusal(any_port), HasSubstr("has joined no volume"));
  EXPECT_THAT(refusal(any_port + Words{"--join", "nonsense"}), HasSubstr("invitation"));
  EXPECT_THAT(refusal(any_port + Words{"--join", server().invite()}), HasSubstr("was for a client"));
  EXPECT_THAT(refusal({"--listen", server().address()}), HasSubstr("cannot listen"));
  EXPECT_THAT(run(start_proxy().command()).errors, HasSubstr("in use by another proxy"));
  EXPECT_THAT(run(server().command({"invite", "--proxy", "no/name"})).errors, HasSubstr("will not do"));

  const Client& mistaken = new_client();
  const Outcome joined =
      run(mistaken.command({"join", server().invite({"--proxy", "rack"}), "--name", "far"}));
  EXPECT_THAT(joined.errors + run(mistaken.command({"ls", "far:/"})).errors, HasSubstr("proxy"));
}

}  // namespace
}  // namespace hither::e2e
