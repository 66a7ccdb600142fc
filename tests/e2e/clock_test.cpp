// Calendars that are wrong, and jump.
#include <gmock/gmock.h>

#include "e2e/fixtures.h"

namespace hither::e2e {
namespace {

using std::chrono::days;

struct Clocks : WithFuse {
  static void set(const Path& clock, std::chrono::seconds error) {
    const Path next(clock.text() + ".new");
    must(sys(symlink(std::to_string(error.count()).c_str(), next)));
    must(sys(rename(next, clock)));
  }

  static Words under(const Path& clock) {
    return {"LD_PRELOAD=" HITHER_WRONG_CLOCK, "WRONG_CLOCK=" + clock.text()};
  }
};

TEST_F(Clocks, BreakNoLeaseWhicheverWayTheyJump) {
  const Path clocks = local_folder("clocks");
  set(clocks / "server", days(3));
  set(clocks / "client", days(-3));
  new_server().set_environment(under(clocks / "server"));
  server().start();
  const Path a = mount_client({.environment = under(clocks / "client")}).root();
  const Path b = mount_client().root();
  const Descriptor file = must_open(a / "file", O_RDWR | O_CREAT);
  for (const auto& [of_server, of_client] : {std::pair{4000, -4000}, {-4000, 4000}, {4000, 4000}, {0, 0}}) {
    put(file, 0, "held");
    const std::uint64_t waits = client().count("server_waits");
    set(clocks / "server", days(of_server));
    set(clocks / "client", days(of_client));
    const std::string text = std::to_string(50'000 + of_server + of_client);
    put(file, 0, text);
    EXPECT_NEAR(static_cast<double>(stat_of(file).st_mtime - time(nullptr)), of_client * 86400.0, 3600);
    EXPECT_EQ(client().count("server_waits"), waits);
    EXPECT_EQ(get(b / "file"), text);
    must(sys(fsync(file.get())));
  }
  set(clocks / "client", days(-4000));
  put(file, 0, "after");
  server().kill();
  server().start();
  EXPECT_EQ(get(b / "file"), "after");
  EXPECT_EQ(names_in(b), Names{"file"});
  EXPECT_THAT(server().log(), testing::Not(testing::HasSubstr("has gone quiet")));
}

}  // namespace
}  // namespace hither::e2e
