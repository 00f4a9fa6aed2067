"""Logs in text, with a line for each request.

words        reads the logs whose fields are words around a time, through the kernel
access_log   nginx, Apache and Traefik, whose words are found in the first lines
proxies      HAProxy, Envoy and AWS, whose words are fixed
records      W3C, Gatling and the Standard Workload Format, read line by line
text_log     any other text whose lines carry a time
containers   takes off what a container runtime puts around each line
"""
