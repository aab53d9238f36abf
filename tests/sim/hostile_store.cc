#include "tests/sim/traitors.h"
#include "tests/sim/world/dice.h"
#include "tests/sim/world/network.h"
#include "tests/sim/world/report.h"

namespace safius::sim {
namespace {

// Of a frame's prefix.
constexpr size_t kMethodEnd = 4;
constexpr size_t kCallIdEnd = 8;
constexpr size_t kPrefixEnd = 16;

void flip_bit(std::string& bytes, size_t from) {
  if (bytes.size() <= from) return;
  char& byte = bytes[dice.between(from, bytes.size() - 1)];
  byte = static_cast<char>(byte ^ (1 << dice.below(8)));
}

void damage_pack(Machine& store) {
  SimDisk::Image image = store.disk.image();
  std::vector<std::string> packs;
  for (const auto& [path, bytes] : image) {
    if (path.ends_with(".pack")) packs.push_back(path);
  }
  if (packs.empty()) return;
  const std::string& pack = dice.among(packs);
  trace("{} is damaged", pack);
  tally("traitors: storaged damages a pack");
  if (dice.one_in(4)) {
    store.kill({});
    image.erase(pack);
    return store.disk.restore(image);
  }
  store.disk.tamper(pack, [](std::string& bytes) {
    if (dice.one_in(4)) return bytes.resize(dice.below(bytes.size() + 1));
    for (uint64_t flips = dice.spread(20); flips > 0; --flips) flip_bit(bytes, 0);
  });
}

void rewind(Machine& store, Duration longest) {
  const SimDisk::Image earlier = store.disk.image();
  sleep_for(dice.up_to(longest));
  note("traitors: storaged goes back to an earlier state");
  store.kill({});
  store.disk.restore(earlier);
}

void garble_replies(Site& site) {
  std::map<std::string, std::vector<std::string>> sent;  // by kind and method
  const uint64_t odds = dice.among({5, 20, 60});
  network.on_frame = [&](const Machine& sender, std::string& frame) {
    if (&sender != &site.storaged) return;
    std::vector<std::string>& alike = sent[frame.substr(0, kMethodEnd)];
    alike.push_back(frame);
    if (!dice.one_in(odds)) return;
    trace("a reply of method {} is changed", static_cast<int>(frame[kMethodEnd - 1]));
    if (dice.one_in(2)) {
      tally("traitors: storaged alters a reply");
      return flip_bit(frame, kPrefixEnd);
    }
    tally("traitors: storaged gives an old reply");
    frame = frame.substr(0, kCallIdEnd) + dice.among(alike).substr(kCallIdEnd);
  };
  while (!site.is_winding_down) sleep_for(site.plan.longest_lull);
  network.on_frame = nullptr;
}

}  // namespace

void corrupt_store(Site& site) {
  if (site.plan.traitor == Traitor::kGarblingStore) return garble_replies(site);
  for (uint64_t deeds = dice.between(1, 2); deeds > 0; --deeds) {
    sleep_for(dice.up_to(site.plan.length / 3));
    if (site.plan.traitor == Traitor::kRewindingStore) {
      rewind(site.storaged, site.plan.length / 6);
    } else {
      damage_pack(site.storaged);
    }
  }
}

}  // namespace safius::sim
