// Choosing a carrier. All other tests of this suite run on both.
#include <gmock/gmock.h>

#include "e2e/fixtures.h"
#include "e2e/wrong_clock.h"

namespace hither::e2e {
namespace {

using testing::HasSubstr;

using Transports = WithFuse;

TEST_F(Transports, ClientsOnEachShareAVolume) {
  start_server();
  const Client& by_tcp = mount_client({.flags = {"--transport", "tcp"}});
  const Client& by_quic = mount_client({.flags = {"--transport", "quic"}});
  const Client& by_auto = mount_client({.environment = {"HITHER_TRANSPORT=auto"}});
  put(by_quic.root() / "file", random_bytes(3 * kMiB));
  EXPECT_EQ(summary(get(by_tcp.root() / "file")), summary(random_bytes(3 * kMiB)));
  EXPECT_EQ(by_tcp.status("transport"), "\"tcp\"");
  EXPECT_EQ(by_quic.status("transport"), "\"quic\"");
  EXPECT_EQ(by_auto.status("transport"), "\"quic\"");
}

TEST_F(Transports, WithUdpBlockedQuicSaysSoAndAutoUsesTcp) {
  new_server().block_udp();
  server().start();
  EXPECT_THAT(server().log(), HasSubstr("clients can use only TCP"));
  const Client& by_auto = mount_client({.flags = {"--transport", "auto"}});
  EXPECT_EQ(by_auto.status("transport"), "\"tcp\"");

  const Outcome refused =
      run(by_auto.command({"mount", Client::kProfile, local_folder("other").text(), "--transport", "quic"}));
  EXPECT_EQ(refused.status, 1);
  EXPECT_THAT(refused.errors, HasSubstr("answers on TCP but not on UDP"));
}

TEST_F(Transports, ATicketThatHasGrownOldIsLeftOut) {
  const WrongClock clock(local_folder("clock"), std::chrono::seconds(0));
  start_server();
  const Client& client = new_client();
  client.join(server().invite());
  Command listing = client.command({"ls", std::string(Client::kProfile) + ":/"});
  listing.environment = listing.environment + Words{"HITHER_TRANSPORT=quic"} + clock.environment();
  must_run(listing);
  ASSERT_EQ(names_in(client.state() / "hither/servers").size(), 1U);
  clock.set(std::chrono::seconds(200000));
  EXPECT_EQ(run(listing).errors, "");
}

TEST_F(Transports, AWrongChoiceIsExplained) {
  start_server();
  const Client& client = new_client();
  client.join(server().invite());
  const Words mount{"mount", Client::kProfile, client.root().text()};
  EXPECT_EQ(run(client.command(mount + Words{"--transport", "udp"})).status, 2);
  EXPECT_EQ(run(client.command(mount + Words{"--transport", "quic", "--insecure-no-tls"})).status, 2);
  Command listing = client.command({"ls", std::string(Client::kProfile) + ":/"});
  listing.environment.emplace_back("HITHER_TRANSPORT=udp");
  EXPECT_THAT(run(listing).errors, HasSubstr("HITHER_TRANSPORT: 'udp' is not offered"));
}

}  // namespace
}  // namespace hither::e2e
