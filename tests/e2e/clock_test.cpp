// Calendars that are wrong, and jump.
#include <gmock/gmock.h>

#include "e2e/fixtures.h"
#include "e2e/wrong_clock.h"

namespace hither::e2e {
namespace {

using std::chrono::days;

using Clocks = WithFuse;

TEST_F(Clocks, BreakNoLeaseWhicheverWayTheyJump) {
  const WrongClock server_clock(local_folder("server-clock"), days(3));
  const WrongClock client_clock(local_folder("client-clock"), days(-3));
  new_server().set_environment(server_clock.environment());
  server().start();
  const Path a = mount_client({.environment = client_clock.environment()}).root();
  const Path b = mount_client().root();
  const Descriptor file = must_open(a / "file", O_RDWR | O_CREAT);
  for (const auto& [of_server, of_client] : {std::pair{4000, -4000}, {-4000, 4000}, {4000, 4000}, {0, 0}}) {
    put(file, 0, "held");
    const std::uint64_t waits = client().count("server_waits");
    server_clock.set(days(of_server));
    client_clock.set(days(of_client));
    const std::string text = std::to_string(50'000 + of_server + of_client);
    put(file, 0, text);
    EXPECT_NEAR(static_cast<double>(stat_of(file).st_mtime - time(nullptr)), of_client * 86400.0, 3600);
    EXPECT_EQ(client().count("server_waits"), waits);
    EXPECT_EQ(get(b / "file"), text);
    must(sys(fsync(file.get())));
  }
  client_clock.set(days(-4000));
  put(file, 0, "after");
  server().kill();
  server().start();
  EXPECT_EQ(get(b / "file"), "after");
  EXPECT_EQ(names_in(b), Names{"file"});
  EXPECT_THAT(server().log(), testing::Not(testing::HasSubstr("has gone quiet")));
}

}  // namespace
}  // namespace hither::e2e
