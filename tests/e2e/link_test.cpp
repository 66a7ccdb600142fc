// A link that drops everything in silence, and a client whose address changes, between two network
// namespaces.
#include <sched.h>
#include <sys/syscall.h>

#include <csignal>

#include "e2e/fixtures.h"

namespace hither::e2e {
namespace {

/// The test and its server are on one host, and the client on another. Neither reaches anything else.
class Link : public EndToEnd {
 protected:
  void SetUp() override {
    REQUIRE_FUSE();
    REQUIRE_ROOT();
    home_ = must_open(Path(kOwnNetwork), O_RDONLY);
    must(sys(unshare(CLONE_NEWNET)));
    client_network_ = must_open(Path(kOwnNetwork), O_RDONLY);
    must(sys(unshare(CLONE_NEWNET)));
    const std::string network = numbered(numbered("/proc/", getpid()) + "/fd/", client_network_.get());
    on_client_ = {"nsenter", "--net=" + network};
    shell({}, "ip link set lo up; ip link add wire type veth peer name wire netns " + network +
                  "; ip address add 10.77.0.1/24 dev wire; ip link set wire up");
    shell(on_client_, "ip address add 10.77.0.2/24 dev wire; ip link set wire up");

    new_server(kShortLease).listen_on_every_address();
    server().start();
    std::string invitation = server().invite();
    const std::size_t host = std::string_view("hither://").size();
    new_client().launch_with(on_client_);
    client().join(invitation.replace(host, invitation.rfind(':') - host, "10.77.0.1"));
    client().mount({.flags = {"--cache-size", "0"}});
    root_ = client().root();
    put(root_ / "cold", random_bytes(3 * kMiB));
    client().remount();
  }

  ~Link() override {
    if (home_) {
      setns(home_.get(), CLONE_NEWNET);
    }
  }

  /// Frames go to a card that does not exist.
  void cut() {
    shell({}, "ip neighbour replace 10.77.0.2 dev wire lladdr 02:00:00:00:00:01");
    shell(on_client_, "ip neighbour replace 10.77.0.1 dev wire lladdr 02:00:00:00:00:01");
  }

  void heal() {
    shell({}, "ip neighbour flush dev wire nud all");
    shell(on_client_, "ip neighbour flush dev wire nud all");
  }

  void move() { shell(on_client_, "ip address flush dev wire; ip address add 10.77.0.3/24 dev wire"); }

  /// Through a descriptor that was open before `begin`, on the session's connection and on the bulk ones.
  void expect_only_a_pause(const std::function<void()>& begin, const std::function<void()>& end) {
    Event opened;
    Event begun;
    Process user([&] {
      const Descriptor file = must_open(root_ / "file", O_RDWR | O_CREAT);
      write_once(file, "before ");
      opened.set();
      begun.wait();
      write_once(file, "after");
      EXPECT_OK(sys(fsync(file.get())));
      EXPECT_EQ(summary(get(root_ / "cold")), summary(random_bytes(3 * kMiB)));
    });
    opened.wait();
    begin();
    begun.set();
    end();
    EXPECT_EQ(user.wait(), 0);
    client().remount();
    EXPECT_EQ(get(root_ / "file"), "before after");
    EXPECT_EQ(names_in(root_), (Names{"cold", "file"}));
  }

  Path root_;

 private:
  static constexpr const char* kOwnNetwork = "/proc/thread-self/ns/net";

  static void shell(const Words& host, const std::string& script) {
    must_run(
        {.words = host + Words{"sh", "-ec", script}, .environment = {"PATH=/usr/sbin:/usr/bin:/sbin:/bin"}});
  }

  Descriptor home_;
  Descriptor client_network_;
  Words on_client_;
};

TEST_F(Link, ACutThatOutlastsTheLeaseIsNoticedAndIsOnlyAPause) {
  expect_only_a_pause(
      [&] { cut(); },
      [&] {
        await("the client to notice", [&] { return client().status("connected") == "false"; });
        await("the server to notice", [&] { return server().log().contains("has gone quiet"); });
        heal();
      });
}

TEST_F(Link, ANewAddressIsOnlyAPause) {
  expect_only_a_pause([&] { move(); }, [] {});
  // QUIC takes its connection along, where TCP needs a new one.
  const bool is_quic = client().status("transport") == "\"quic\"";
  EXPECT_EQ(client().log().contains("the connection has moved there"), is_quic);
  EXPECT_EQ(client().log().contains("connected to the server again"), !is_quic);
}

TEST_F(Link, ACallThatWaitsForItCanBeInterrupted) {
  Event opened;
  Event was_cut;
  Process reader([&] {
    const Descriptor file = must_open(root_ / "cold", O_RDONLY);
    opened.set();
    was_cut.wait();
    get(file, 2 * kMiB, 1);
  });
  opened.wait();
  cut();
  was_cut.set();
  reader.await_blocked_in(SYS_pread64);
  Process writer([&] { fsync(must_open(root_ / "file", O_WRONLY | O_CREAT).get()); });
  await("the lease to run out", [&] { return server().log().contains("has gone quiet"); });
  for (Process* waiter : {&reader, &writer}) {
    EXPECT_TRUE(waiter->running());
    waiter->signal(SIGINT);
    EXPECT_EQ(waiter->wait(), 128 + SIGINT);
  }
  heal();
  EXPECT_EQ(summary(get(root_ / "cold")), summary(random_bytes(3 * kMiB)));
}

}  // namespace
}  // namespace hither::e2e
