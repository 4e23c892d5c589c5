// map ENTRIES: threads build maps, then each reads and frees its neighbour's.
#include <cstdint>
#include <iostream>
#include <map>
#include <random>
#include <string>
#include <thread>
#include <vector>

constexpr int THREADS = 4;

template <class Work> static void on_every_thread(Work work) {
    std::vector<std::thread> threads;
    for (int t = 0; t < THREADS; t++) threads.emplace_back(work, t);
    for (auto &thread : threads) thread.join();
}

int main(int, char **argv) {
    const uint64_t entries = std::stoull(argv[1]) / THREADS;
    std::map<uint64_t, std::string> maps[THREADS];
    uint64_t digests[THREADS] = {};
    on_every_thread([&](int t) {
        std::mt19937_64 random(t);
        // Keys drift upwards, as timestamps do.
        for (uint64_t i = 0; i < entries; i++) {
            auto &text = maps[t][i * 16 + random() % 4096];
            for (int word = 0; word < 3; word++) text += std::to_string(random());
        }
    });
    on_every_thread([&](int t) {
        auto map = std::move(maps[(t + 1) % THREADS]);
        for (auto &[key, text] : map) digests[t] = digests[t] * 31 + key + std::hash<std::string>{}(text);
    });
    for (auto digest : digests) std::cout << digest << '\n';
}
